"""The ``jaxspread`` command."""

import contextlib
import importlib
import inspect
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..version import __version__
from .commands import Evolve, Front, Info, Loss, Optimize, Sample, Selftest, Sweep, Validate

COMMANDS = {
    c.__name__.lower(): c
    for c in (Evolve, Sample, Loss, Validate, Front, Sweep, Optimize, Info, Selftest)
}


# The module with each command's function run_<name>. It is imported only when that runs.
_MODULES = {
    "evolve": "runs",
    "validate": "runs",
    "sample": "sampled",
    "front": "front",
    "loss": "loss",
}
_MODULES |= {"sweep": "searches", "optimize": "searches", "info": "machine", "selftest": "machine"}


def _overview() -> str:
    lines = (
        f"  {name:<10}{str(command.__doc__).splitlines()[0]}" for name, command in COMMANDS.items()
    )
    return "\n".join(
        [
            "usage: jaxspread COMMAND [OPTIONS]\n\nExact operator spreading in random circuits.\n",
            *lines,
            "\nExamples:\n  jaxspread validate --alpha 0.6\n  jaxspread evolve --help",
        ]
    )


def _parse(arguments: Sequence[str]) -> Any:
    """The command to run. Tyro's boxed complaint becomes the text of a ValueError."""
    import tyro

    name, *options = arguments
    if name not in COMMANDS:
        raise ValueError(f"unknown command {name!r}; the commands are {', '.join(COMMANDS)}")
    # An operator such as -iXZ, or the state -+, would pass for a flag.
    for flag in ("--operator", "--mean-square", "--state", "--observable"):
        k = options.index(flag) if flag in options[:-1] else None
        if k is not None and re.match(r"-[^-]|-[-+01rl?]*$", options[k + 1]):
            options[k : k + 2] = [f"{flag}={options[k + 1]}"]
    flat = (tyro.conf.OmitArgPrefixes, tyro.conf.FlagCreatePairsOff)
    with contextlib.redirect_stderr(io.StringIO()) as complaint:
        try:
            return tyro.cli(
                COMMANDS[name],
                args=options,
                prog=f"jaxspread {name}",
                description=inspect.getdoc(COMMANDS[name]),
                config=flat,
            )
        except SystemExit as stop:
            if not stop.code:
                raise
    text = re.sub(r"\x1b\[[0-9;]*m|[\u2500-\u257f]", " ", complaint.getvalue())
    lines = [line.strip() for line in text.strip().splitlines()]
    cause = re.split(
        r"For full helptext|Argument helptext|Got errors", " ".join(lines[1:] or lines)
    )[0]
    cause = re.sub(
        r"no type matching (\S+) could be instantiated from",
        r"expected \1, got",
        " ".join(cause.split()),
    )
    raise ValueError(f"{cause.replace('{None}|', '').rstrip('. ')}; see jaxspread {name} --help")


def _notice(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxspread: note: {message}", file=sys.stderr)


def _run(command: Any) -> int:
    import jax

    from ..checks import AccuracyWarning
    from .cache import compilation_cache

    jax.config.update("jax_enable_x64", True)
    os.environ.setdefault("MPLBACKEND", "agg")
    logging.getLogger("jax._src.callback").disabled = True  # It prints a failed check's traceback.
    try:
        with warnings.catch_warnings(action="default", category=AccuracyWarning):
            warnings.showwarning = _notice
            with compilation_cache():
                name = type(command).__name__.lower()
                module = importlib.import_module(f".{_MODULES[name]}", __name__)
                return getattr(module, f"run_{name}")(command) or 0
    except jax.errors.JaxRuntimeError as error:
        raise ValueError(str(error)) from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        print(f"jaxspread {__version__}" if "--version" in arguments else _overview())
        return 0
    try:
        return _run(_parse(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, MemoryError, ArithmeticError, OSError, ImportError) as error:
        print(
            f"jaxspread: error: {' '.join(str(error).split()) or type(error).__name__}",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("jaxspread: interrupted", file=sys.stderr)
        return 130
