"""Records as tables of text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..digits import with_error

_ROWS, _SITES = 40, 12
_LEFT_OUT = "Some times or sites are left out here; --out saves them all."


def _times(count: int) -> list[int]:
    return sorted({*range(0, count - 1, (count - 1) // _ROWS + 1), count - 1})


def by_site(
    title: str,
    times: np.ndarray,
    values: Any,
    error: Any,
    total: Any = None,
    size: Any = None,
    first: int = 0,
) -> str:
    """A record over time and site, after the total weight and the mean size if those are given."""
    values = np.asarray(values)
    reached, sites, rows = (
        np.flatnonzero(values.any(0)),
        range(values.shape[1]),
        _times(len(values)),
    )
    if len(sites) > _SITES:
        low, high = (reached[0], reached[-1]) if len(reached) else (0, 0)
        sites = range(low, high + 1, (high - low) // _SITES + 1)
    head, leads = f"{'t':>5}", [f"{t:>5}" for t in times]
    if total is not None:
        head += f" {'weight':>11} {'size':>7}"
        for t, (x, n) in enumerate(zip(np.asarray(total), np.asarray(size), strict=True)):
            leads[t] += f" {x:{'11.9f' if x >= 1e-4 else '11.4e'}} {n:7.3f}"
    lines = [f"{'':>{len(head) + 1}}{title}", head + "".join(f"{s + first:>7}" for s in sites)]
    lines += [leads[t] + "".join(f"{values[t, s]:7.4f}" for s in sites) for t in rows]
    lines += [f"The error of each entry is at most about {np.max(error):.0e}."] * bool(
        np.any(error)
    )
    return "\n".join(
        lines + [_LEFT_OUT] * (len(rows) < len(values) or len(sites) < values.shape[1])
    )


def by_time(times: np.ndarray, columns: Mapping[str, tuple[Any, Any]]) -> str:
    """One column for each record of single numbers, given with its errors."""
    count = len(next(iter(columns.values()))[0])
    rows, cells = _times(count), {}
    for name, (values, errors) in columns.items():
        pairs = list(zip(np.asarray(values).tolist(), np.asarray(errors).tolist(), strict=True))
        cells[name] = [
            with_error(x, dx) if dx else f"{x:.10g}" for x, dx in map(pairs.__getitem__, rows)
        ]
    cells = {"t": list(map(str, times[rows]))} | cells
    padded = [
        [x.rjust(3 + max(map(len, [name, *column]))) for x in (name, *column)]
        for name, column in cells.items()
    ]
    return "\n".join([*map("".join, zip(*padded, strict=True)), *[_LEFT_OUT] * (len(rows) < count)])
