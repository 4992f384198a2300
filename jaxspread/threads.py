"""BLAS with one thread, for work that is many small matrices.

Further threads gain nothing there. They spin while they wait, so that jobs side by side crawl.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_users: list[contextlib.ExitStack] = []


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX takes its LAPACK from SciPy, which must be loaded first.

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """This holds for the whole process. The last thread out restores what the first found."""
    with _lock:
        if not _users:
            _users.append(stack := contextlib.ExitStack())
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        else:
            _users.append(_users[0])
    try:
        yield
    finally:
        with _lock:
            stack = _users.pop()
            if not _users:
                stack.close()
