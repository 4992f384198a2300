"""Every pair of features that a user could combine works, or is refused with the way out."""

import itertools
import warnings

import jax
import numpy as np
import pytest
import reference
from cases import assert_close

import jaxspread as js

ENSEMBLES = {
    "invariant": js.Poisson,
    "twirled": lambda x: js.PauliTwirl(js.gates.fsim(x, 0.4)),
    "real": lambda x: js.OrthogonalInvariant(js.gates.rotations(x, 1.9)),
    "charge": lambda x: js.PhaseTwirl(js.gates.fsim(x, 0.4)),
}
LATTICES = {
    "ring": lambda gates, noise: js.brickwork(gates, 4, noise=noise),
    "star": lambda gates, noise: js.from_coupling_map(gates, [(0, 1), (1, 2), (3, 1)], noise),
    "one site": lambda gates, noise: js.Circuit(
        3, [[(gates, 2, 0), (js.Haar(), 1)], [(gates, 1, 2)]], noise
    ),
    "all-to-all": lambda gates, noise: js.all_to_all(gates, 4, noise),
}
STARTS = {"string": "X1", "sum": {"Z0": 0.6, "Z1 X2": 0.8}, "state": js.ProductState("+")}
NOISES = {"quiet": None, "even": js.Depolarizing(0.05), "uneven": js.PauliChannel([0.01, 0, 0.1])}
FEATURES = [
    ("dense", "compact", "mps", "sampled"),
    tuple(ENSEMBLES),
    tuple(STARTS),
    tuple(NOISES),
    tuple(LATTICES),
    ("value", "gradient"),
    ("no file", "saved", "checkpoint"),
]


def refusal(method, gates, start, noise, lattice, derivative, file):
    """What the error must say, if the manual says that there is one."""
    if method == "sampled":
        reasons = {
            "jit, grad or vmap; evolve can": derivative == "gradient",
            "use evolve": gates == "charge",
            "unexpected keyword": file == "checkpoint",
        }
    else:
        sizes = gates == "invariant" and start != "state" and noise != "uneven"
        reasons = {
            "leave checkpoint out": (derivative, file) == ("gradient", "checkpoint"),
            "leave method|use sample_strings": lattice == "all-to-all"
            and not (sizes and method == "compact"),
        }
    return "|".join(text for text, applies in reasons.items() if applies)


def covering():
    """Seeded cases in which every pair appears: in one that works, wherever there is such a one."""
    cases, chosen, met = list(itertools.product(*FEATURES)), [], set()
    np.random.default_rng(0).shuffle(cases)
    for pool in ([case for case in cases if not refusal(*case)], cases):
        pairs = {case: set(itertools.combinations(case, 2)) for case in pool}
        while pairs[best := max(pool, key=lambda case, p=pairs: len(p[case] - met))] - met:
            met |= pairs[best]
            chosen.append(best)
    return chosen


def result(case, x, **options):
    method, gates, start, noise, lattice = case[:5]
    arguments = LATTICES[lattice](ENSEMBLES[gates](x), NOISES[noise]), STARTS[start], 3
    if method == "sampled":
        return js.sample_strings(*arguments, 20_000, key=0, **options)
    with warnings.catch_warnings(action="ignore", category=js.AccuracyWarning):
        bond = {"bond": 64} if method == "mps" else {}
        return js.evolve(
            *arguments, method=method, observe=js.SizeDistribution(), **bond, **options
        )


def outcome(case, x, **options):
    return result(case, x, **options)["size_distribution"][-1, 2]


@pytest.mark.parametrize("case", covering(), ids=" ".join)
def test_a_pair_of_features(case, tmp_path):
    options = {"checkpoint": tmp_path} if case[6] == "checkpoint" else {}
    gradient = jax.grad(lambda x: outcome(case, x, **options))
    if cause := refusal(*case):
        with pytest.raises((ValueError, TypeError), match=cause):
            gradient(0.7) if case[5] == "gradient" else outcome(case, 0.7, **options)
        return
    found, other = (
        result(case, 0.7, **options),
        ("compact" if case[0] != "compact" else "dense", *case[1:]),
    )
    value, error = found["size_distribution"][-1, 2], found.errors["size_distribution"][-1, 2]
    if case[4] == "all-to-all":
        assert 0 < value < 16
    else:
        assert_close(value, outcome(other, 0.7), 1e-10 + 5 * float(error))
    if case[5] == "gradient":
        expected = reference.slope(lambda x: outcome(("compact", *case[1:]), x), 0.7)
        assert_close(jax.jit(gradient)(0.7), expected, 1e-7)
    if case[6] == "checkpoint":
        assert_close(outcome(case, 0.7, **options), value)
    if case[6] == "saved":
        found.save(tmp_path / "result.nc")
        assert_close(js.repeat(tmp_path / "result.nc")["size_distribution"][-1, 2], value)
