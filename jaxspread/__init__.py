"""Exact ensemble-averaged operator spreading in random circuits."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api import *  # noqa: F403


def _load() -> None:
    api = importlib.import_module(".api", __name__)
    globals().update({name: getattr(api, name) for name in api.__all__}, __all__=api.__all__)


def __getattr__(name: str) -> Any:
    """The names load at their first use, so that the command's help need not import JAX."""
    if "__all__" not in globals() and (name == "__all__" or not name.startswith("__")):
        if importlib.util.find_spec(f"{__name__}.{name}") is not None:
            return importlib.import_module(f".{name}", __name__)
        _load()
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    _load()
    return list(globals())


if "jax" in sys.modules:
    _load()
