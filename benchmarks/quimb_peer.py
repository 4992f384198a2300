"""The long chain in quimb, gate by gate, on binary levels and in the same metric as ours."""

import numpy as np


def quimb_otoc(
    transition: np.ndarray, sites: int, steps: int, bond: int, record: bool
) -> np.ndarray:
    """The OTOC of an X in the middle of an open chain: at each step, or at the last alone.

    It follows only the light cone, and sweeps back and forth. Away from the first site, binary
    levels give the exact OTOC; they spare quimb the wider site that we keep.
    """
    import quimb.tensor

    metric = np.array([1, np.sqrt(5 / 3)])
    pair = np.kron(metric, metric)
    gate = (transition / pair[:, None] * pair[None, :]).T
    state = quimb.tensor.MPS_product_state(
        [metric * np.eye(2)[int(k == sites // 2)] for k in range(sites)]
    )
    low = high = sites // 2
    info, rows = {"cur_orthog": (low, low)}, []
    for time in range(1, steps + 1):
        bonds = [k for k in range(time % 2, sites - 1, 2) if low - 1 <= k <= high]
        low, high = min(low, bonds[0]), max(high, bonds[-1] + 1)
        for k in bonds if time % 2 else bonds[::-1]:
            state.canonicalize_((k, k + 1), info=info)
            state.gate_split_(
                gate, (k, k + 1), max_bond=bond, cutoff=0.0, absorb="right" if time % 2 else "left"
            )
            info["cur_orthog"] = (k + time % 2,) * 2
        if record or time == steps:
            state.permute_arrays("lpr")
            rows.append(_occupations(state.arrays, metric) * 4 / 3)
    return np.array(rows)


def _occupations(arrays: tuple[np.ndarray, ...], metric: np.ndarray) -> np.ndarray:
    cores = [arrays[0][None], *arrays[1:-1], arrays[-1][..., None]]
    summed = [core[:, 0] + core[:, 1] / metric[1] for core in cores]
    rights = [np.ones(1)]
    for matrix in summed[:0:-1]:
        rights.append(matrix @ rights[-1])
    left, found = np.ones(1), []
    for core, matrix, right in zip(cores, summed, rights[::-1], strict=True):
        found.append(left @ core[:, 1] @ right / metric[1])
        left = left @ matrix
    return np.array(found)
