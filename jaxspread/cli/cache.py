"""Keeps JAX's compiled programs from one command to the next. docs/cli.md describes it."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib.version

from ..version import __version__

LIMIT = 2**28
"""Bytes, over all CPUs and versions."""

_TROUBLE = r"Error (reading|writing) persistent compilation cache entry"


def root() -> Path | None:
    """The folder of all caches, or None if the user has switched them off."""
    chosen = os.environ.get("JAXSPREAD_CACHE", "")
    if chosen.lower() in ("off", "0", "no", "false"):
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    path = os.path.expanduser(chosen or f"{home}/jaxspread")
    return None if path.startswith("~") else Path(path)  # This user has no home.


def _processor() -> str:
    """Code for one CPU can crash another, and the nodes of a cluster share their home folder."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        return str(re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:(.*)", first))
    return platform.processor() + platform.node()


def folder_name() -> str:
    """The cache for this CPU and these versions."""
    facts = platform.machine(), _processor(), jax.__version__, jaxlib.version.__version__
    return f"{__version__}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}"


def _entries(folder: Path, pattern: str) -> list[Path]:
    """Only files that JAX has named. The user may have chosen a folder that holds others."""
    return [x for x in folder.glob(pattern) if re.fullmatch(r".+-[0-9a-f]{64}-cache", x.name)]


def prune(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    found, total = [], 0
    for entry in _entries(folder, "*/*"):
        with contextlib.suppress(OSError):  # Another command may be pruning too.
            status = entry.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(found, reverse=True):
        if (total := total + size) > LIMIT:
            with contextlib.suppress(OSError):
                entry.unlink()


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """An entry that cannot be read is compiled again, and removed so that it is written afresh."""
    top, shown = root(), warnings.showwarning
    if top is None or jax.config.jax_compilation_cache_dir:  # pyright: ignore
        yield
        return
    folder = top.absolute() / folder_name()
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)

    def mend(message: Warning | str, *details: object, **more: object) -> None:
        if not (found := re.match(rf"{_TROUBLE} for '([^']*)'", str(message))):
            return shown(message, *details, **more)  # pyright: ignore[reportArgumentType]
        for entry in _entries(folder, "*") if found[1] == "reading" else ():
            with contextlib.suppress(OSError):
                if entry.name.startswith(f"{found[2]}-"):
                    entry.unlink()

    if os.path.isdir(folder):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _TROUBLE)
            warnings.showwarning = mend
            yield
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
        with contextlib.suppress(OSError):
            prune(top)
