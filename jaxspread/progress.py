"""Progress bars."""

import sys
from typing import Any

import tqdm


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Any:
    """A tqdm bar. If ``show`` is None, it appears only on a terminal or in a notebook."""
    if show is None:
        show = "ipykernel" in sys.modules or sys.stderr.isatty()
    return tqdm.tqdm(total=total, initial=done, unit=unit, disable=not show, leave=False)
