"""The sites behind the right end of a string, summed over where that end is."""

import numpy as np

from .state import MatrixProduct


def behind_the_end(weights: MatrixProduct, depth: int) -> np.ndarray:
    """For k = 1 to ``depth``: the share of strings whose k-th site behind the end is occupied.

    The chain must be open, and short enough that its sums need no exponent.
    """
    chain, readout = weights.chain, weights.line.readout()
    cores = np.asarray(chain.cores, float)[int(chain.low) : int(chain.high) + 1]
    readout = readout[int(chain.low) : int(chain.high) + 1]
    cores = cores.transpose(0, 1, 3, 2) if chain.reverse else cores
    empty, occupied = (
        np.einsum("psab,ps->pab", cores, table)
        for table in (readout[:, :, 0], readout[:, :, 1:].sum(2))
    )
    beyond = [np.eye(cores.shape[2])[0]]
    for matrix in empty[:0:-1]:
        beyond.append(matrix @ beyond[-1])
    # Row 0 has read any labels so far. Row k has also required one k sites back to be occupied.
    rows, sums = np.eye(depth + 1, 1) * beyond[0][None, :], np.zeros(depth + 1)
    for absent, present, rest in zip(empty, occupied, beyond[::-1], strict=True):
        sums += rows @ present @ rest
        moved = rows @ (absent + present)
        rows = np.vstack([moved[:1], rows[:1] @ present, moved[1:-1]])
    return sums[1:] / sums[0]
