"""Writes that leave either the old file or the whole new one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Find out now, not after a long run, whether ``path`` can be written."""
    target = Path(path)
    try:
        if target.is_dir():
            raise ValueError(f"cannot write {target}: it is a directory; give a file name")
        probe = _beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"cannot write {target}: {error.strerror}; choose a folder that exists and is writable"
        ) from None
    return target


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write; it takes the place of ``path`` once it is on the disk."""
    target = check_writable(path).resolve()
    temporary = _beside(target)
    try:
        yield temporary
        _flush(temporary, os.O_RDWR)  # Windows cannot flush a read-only handle.
        os.replace(temporary, target)
        with contextlib.suppress(OSError):  # Some file systems cannot flush a directory.
            _flush(target.parent, os.O_RDONLY)
    finally:
        temporary.unlink(missing_ok=True)
