"""The heaviest strings of a chain, by a beam search from one end."""

import numpy as np

from .chain import Chain


def heaviest(chain: Chain, shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The levels of up to ``count`` entries at each position, their base-2 logarithms, and whether
    none heavier can exist. ``shares[position, level]`` is a string's weight per stored number.

    No string that begins a certain way is heavier than the 2-norm of all that do.
    """
    window = range(int(chain.low), int(chain.high) + 1)
    window = window[::-1] if chain.reverse else window
    whole = np.asarray(chain.cores)
    cores = [whole[p].astype(float) * shares[p][:, None, None] for p in window]
    # Square roots of what lies ahead, each with its logarithm.
    ahead = [(np.eye(len(cores[0][0]), 1), 0.0)]
    for core in cores[:0:-1]:
        root = np.transpose(np.linalg.qr(np.hstack(list(core @ ahead[-1][0])).T, mode="r"))
        size = abs(root).max() or 1.0
        ahead.append((root / size, ahead[-1][1] + np.log2(size)))
    width, dropped, logarithm = max(1024, 4 * count), -np.inf, float(chain.exponent)
    vectors, paths = np.eye(1, len(cores[0][0])), np.zeros((1, 0), np.int16)
    for core, (root, rest) in zip(cores, ahead[::-1], strict=True):
        vectors = (vectors @ core).reshape(-1, core.shape[2])
        bounds = np.linalg.norm(vectors @ root, axis=1)
        order = np.argsort(-bounds, kind="stable")[: np.count_nonzero(bounds)]
        if len(order) > width:
            dropped = max(dropped, np.log2(bounds[order[width]]) + logarithm + rest)
        level, parent = np.divmod(order[:width], len(paths) or 1)
        paths = np.column_stack([paths[parent], level.astype(np.int16)])
        size = abs(vectors[order[:width]]).max(initial=0) or 1.0
        vectors, logarithm = vectors[order[:width]] / size, logarithm + np.log2(size)
    kept = np.flatnonzero(vectors[:, 0] > 1e3 * np.finfo(whole.dtype).eps)[:count]
    levels = np.zeros((len(kept), len(shares)), int)
    levels[:, list(window)] = paths[kept]
    logarithms = np.log2(vectors[kept, 0]) + logarithm
    return levels, logarithms, bool(dropped <= logarithms.min(initial=np.inf))
