"""Strict settings for all tests, and the examples in the docs and docstrings as tests."""

import builtins
import contextlib
import doctest
import io
import os
import shlex
import tempfile

import jax
import numpy as np
import pytest

import jaxspread as js
from jaxspread.checks import forget_failed_checks

os.environ.update(MPLBACKEND="agg", JAXSPREAD_CACHE="off")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def _forget_errors_that_tests_caught():
    yield
    forget_failed_checks()


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=32, help="random cases for the seeded tests")


def pytest_generate_tests(metafunc):
    if metafunc.function.__name__ == "test_a_random_case":
        metafunc.parametrize("seed", range(metafunc.config.getoption("cases")))


def _enter(namespace):
    namespace.update(js=js, jax=jax, np=np, _stack=contextlib.ExitStack())
    folder = namespace["_stack"].enter_context(tempfile.TemporaryDirectory())
    namespace["_stack"].enter_context(contextlib.chdir(folder))


def _leave(namespace):
    import matplotlib.pyplot as plt

    plt.close("all")
    namespace["_stack"].close()


def _run_commands(example):
    from jaxspread.cli import main

    vars(builtins).pop("_", None)  # Left by a doctest. Tyro hashes every builtin on import.
    for line in example.parsed.splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["jaxspread"]:
            with contextlib.redirect_stdout(io.StringIO()):
                assert main(words[1:]) == 0, line


with contextlib.suppress(ImportError):  # The environment of the GPU checks has no Sybil.
    from sybil import Sybil
    from sybil.parsers.doctest import DocTestParser
    from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser

    _shared = {"setup": _enter, "teardown": _leave}
    _blocks = [
        PythonCodeBlockParser(doctest_optionflags=doctest.NORMALIZE_WHITESPACE),
        CodeBlockParser("sh", _run_commands),
    ]
    _docstrings = [DocTestParser(doctest.NORMALIZE_WHITESPACE)]
    pytest_collect_file = (
        Sybil(_blocks, patterns=["*.md"], **_shared)
        + Sybil(
            _docstrings, path="jaxspread", patterns=["*.py"], excludes=["__main__.py"], **_shared
        )
    ).pytest()
