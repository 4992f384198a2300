"""Conditions that the transition of any unitary gate meets."""

from typing import Any

import numpy as np

from ..checks import Problem, not_finite


def transition_problems(name: str, transition: Any, q: int) -> list[Problem]:
    """The checks on a user's own transition. The bounds admit one that was made in float32."""
    if np.shape(transition) != (q**4, q**4) or np.iscomplexobj(transition):
        raise ValueError(
            f"{name}.transition() must give a real {q**4} x {q**4} matrix for q = {q}, got "
            f"{'a complex one of ' * np.iscomplexobj(transition)}shape {np.shape(transition)}"
        )
    lead = f"{name}.transition() is not that of unitary gates:"
    return [
        (not_finite(transition), f"{lead} it must be finite, not NaN or infinite"),
        ((transition < -1e-6).any(), f"{lead} it has negative entries; square the amplitudes"),
        (
            (abs(transition.sum(0) - 1) > 1e-5).any() | (abs(transition.sum(1) - 1) > 1e-5).any(),
            f"{lead} each row and each column must sum to 1; normalise it, and put any loss in "
            "the circuit's noise",
        ),
        (abs(transition[0, 0] - 1) > 1e-5, f"{lead} it must keep II, which is index 0"),
    ]


def two_copy_problems(name: str, mean: Any, q: int) -> list[Problem]:
    """The checks on a user's own two-copy mean."""
    if np.shape(mean) != (q**4,) * 4:
        raise ValueError(
            f"{name}.two_copy() must have shape {(q**4,) * 4} for q = {q}, got {np.shape(mean)}"
        )
    lead = f"{name}.two_copy() is not that of unitary gates:"
    overlaps = mean.diagonal(axis1=2, axis2=3).sum(2) - np.eye(q**4)
    return [
        (not_finite(mean), f"{lead} it must be finite, not NaN or infinite"),
        (
            (abs(overlaps) > 1e-5).any()
            | (abs(mean - mean.transpose(1, 0, 3, 2).conj()) > 1e-5).any(),
            f"{lead} T[a, b, p, r] must be the mean of R[a, p] conj(R[b, r]) for unitary R",
        ),
    ]
