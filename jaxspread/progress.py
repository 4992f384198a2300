"""Progress bars, and work that Ctrl-C can stop."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import tqdm

T = TypeVar("T")


def progress_bar(total: int, unit: str, show: bool | None, done: int = 0) -> Any:
    """A tqdm bar. If ``show`` is None, it appears only on a terminal or in a notebook."""
    if show is None:
        show = "ipykernel" in sys.modules or sys.stderr.isatty()
    return tqdm.tqdm(total=total, initial=done, unit=unit, disable=not show, leave=False)


def interruptibly(work: Callable[[], T], stop: Callable[[], None]) -> T:
    """``work()`` in a thread, since Python sees no Ctrl-C while it is inside a C++ call.

    If the wait ends in an exception, ``stop()`` must make the work end soon.
    """
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(work).result()
        except BaseException:
            stop()
            raise
