"""Each way to install, in a clean environment outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LOCKED = ("-c", ROOT / "requirements.lock")


def run(*command, cwd, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | variables
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, cwd=cwd, env=environment
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree as a repository of its own, with a wheel and an sdist in dist/."""
    folder = tmp_path_factory.mktemp("source") / "jaxspread"
    shutil.copytree(
        ROOT, folder, ignore=shutil.ignore_patterns(".*", "output", "__pycache__", "*.so")
    )
    identity = ("-c", "user.name=check", "-c", "user.email=check@example.invalid")
    for command in (("init",), ("add", "."), (*identity, "commit", "-m", "Copy")):
        run("git", *command, cwd=folder)
    run(sys.executable, "-m", "build", cwd=folder)
    return folder


@pytest.fixture
def home(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)


def install(home, *arguments, **variables):
    if not (home / "env").exists():
        run(sys.executable, "-m", "venv", "env", cwd=home)
    run(home / "env/bin/pip", "install", "--no-compile", *arguments, cwd=home, **variables)


def kernel_of_validate(home):
    options = ("--sites", 4, "--order", 2, "--long-sites", 0, "--json")
    report = json.loads(run(home / "env/bin/jaxspread", "validate", *options, cwd=home))
    assert report["front"]["butterfly_velocity"][-1] == pytest.approx(0.4169861347985, abs=1e-12)
    return report["kernel"]


def test_one_wheel_serves_the_oldest_and_the_newest_jax(source, home):
    (wheel,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"py.typed", "LICENSE"} <= {Path(name).name for name in archive.namelist()}
    install(home, wheel, *LOCKED)
    assert kernel_of_validate(home) == "native"
    oldest = re.search(r'"jaxlib==([0-9.]+)', (ROOT / "pyproject.toml").read_text())[1]
    assert f'"jax>={oldest}"' in (ROOT / "pyproject.toml").read_text()
    install(home, f"jax=={oldest}", f"jaxlib=={oldest}")
    assert kernel_of_validate(home) == "native"


def test_sdist(source, home):
    install(home, *source.glob("dist/*.tar.gz"), *LOCKED)
    assert kernel_of_validate(home) == "native"


def test_git_url(source, home):
    install(home, f"git+{source.as_uri()}", *LOCKED)
    assert kernel_of_validate(home) == "native"


def test_no_compiler(source, home):
    install(home, source, *LOCKED, CXX=str(home / "absent"), CC=str(home / "absent"))
    assert kernel_of_validate(home) == "xla"


def test_the_containers_steps(source, home):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    run(
        "sh",
        "container/install.sh",
        home / "env",
        "notebooks",
        "--no-compile",
        cwd=source,
        PATH=path,
    )
    start = ("sh", source / "container/start.sh")
    assert "kernel: native" in run(*start, "info", cwd=home, PATH=f"{home}/env/bin:{path}")
    assert re.match(
        r"4\.", run(*start, "lab", "--version", cwd=home, PATH=f"{home}/env/bin:{path}")
    )
