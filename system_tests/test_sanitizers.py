"""The C++ kernel under AddressSanitizer and UBSan."""

import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
CPP = ROOT / "jaxspread" / "kernels" / "cpp"
COMPILE = [
    "g++",
    "-std=c++17",
    "-O1",
    "-fPIC",
    "-pthread",
    "-fsanitize=address,undefined",
    "-fno-sanitize-recover=all",
]
X86 = platform.machine() == "x86_64"
BUILDS = {"portable": (16,), "wide": (64, "-Wno-psabi")} | (
    {"avx2": (32, "-mavx2", "-mfma"), "avx512": (64, "-mavx512f", "-mfma")} if X86 else {}
)


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-6000:]
    return done.stdout


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects")
    names = [file.stem for file in CPP.glob("*.cc") if file.stem != "vector_loops"]
    sources = {name: [CPP / f"{name}.cc"] for name in names}
    sources["driver"] = [ROOT / "system_tests" / "random_layers.cc"]
    for name, (size, *flags) in BUILDS.items():
        sources[name] = [
            CPP / "vector_loops.cc",
            f"-DINSTRUCTION_SET={name}",
            f"-DVECTOR_BYTES={size}",
            *flags,
        ]
    common = [
        *COMPILE,
        "-I",
        CPP,
        "-isystem",
        jax.ffi.include_dir(),
        *["-DJAXSPREAD_X86"] * X86,
        "-c",
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(
            pool.map(lambda name: run(*common, *sources[name], "-o", folder / f"{name}.o"), sources)
        )
    return {name: folder / f"{name}.o" for name in sources}


def test_random_shapes_from_several_threads(objects, tmp_path):
    run(
        *COMPILE,
        *(file for name, file in objects.items() if name != "handlers"),
        "-o",
        tmp_path / "driver",
    )
    assert run(tmp_path / "driver", env={"ASAN_OPTIONS": "detect_leaks=0"}) == "0 failures\n"


def test_the_entry_points_under_xla(objects, tmp_path):
    shutil.copytree(ROOT / "jaxspread", tmp_path / "jaxspread")
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    for name in ("conftest.py", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    library = tmp_path / "jaxspread" / "kernels" / "libjaxspread_native.so"
    run(
        *COMPILE,
        "-shared",
        *(file for name, file in objects.items() if name != "driver"),
        "-o",
        library,
    )
    preload = " ".join(
        run("g++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")
    )
    environment = os.environ | {
        "LD_PRELOAD": preload,
        "ASAN_OPTIONS": "detect_leaks=0:alloc_dealloc_mismatch=0",
    }
    code = f"""
import sys, pytest
# An editable install would import the package from the checkout.
sys.meta_path = [finder for finder in sys.meta_path if "ScikitBuild" not in repr(finder)]
chosen = "arguments or margins or threads or native_blocks or native_deriv"
chosen += " or (exact_runs and native) or native_sweep"
status = pytest.main(["-q", "tests/kernels", "tests/sampling", "tests/mps", "-k", chosen])
assert {str(library)!r} in open("/proc/self/maps").read()
sys.exit(status)
"""
    assert " passed" in run(sys.executable, "-c", code, cwd=tmp_path, env=environment)
