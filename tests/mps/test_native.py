"""The C++ sweep and sums against their XLA twins, and against exact runs."""

import concurrent.futures

import jax
import numpy as np
import pytest
import threadpoolctl
from cases import assert_close, assert_same_records, unitary

import jaxspread as js
from jaxspread.kernels import native
from jaxspread.methods.mps import contractions, method
from jaxspread.threads import one_blas_thread


@pytest.mark.parametrize("build", native.instruction_sets())
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-12), ("float32", 1e-5)])
def test_a_native_sweep_with_swaps_and_noise_is_exact_at_a_full_bond(build, dtype, tol):
    layers = [[(js.Orthogonal(), 3, 0), (js.Haar(), 1)], [(js.PauliTwirl(unitary(2)), 1, 2)]]
    layers.append([(js.Poisson(0.5), 0, 1), (js.Haar(), 4, 2)])
    circuit, start = js.Circuit(5, layers, js.Depolarizing(0.02)), {"I": 0.6, "X0 Z2": 0.8}
    run = js.evolve(circuit, start, 5, method="mps", kernel=f"native:{build}", dtype=dtype)
    assert run.kernel == "native"
    assert_same_records(run, js.evolve(circuit, start, 5), tol)


@pytest.mark.filterwarnings("ignore::jaxspread.AccuracyWarning")
@pytest.mark.parametrize("bond", [3, 7, 13, 18])
def test_a_native_sweep_truncates_as_well_as_its_twin(bond):
    chain = js.brickwork(js.Poisson(0.6), 16, "open")
    exact = js.evolve(chain, "X8", 14)["otoc"]
    runs = [
        js.evolve(chain, "X8", 14, method="mps", bond=bond, kernel=x) for x in ("native", "xla")
    ]
    ours, twins = (abs(run["otoc"] - exact).max() for run in runs)
    assert [run.kernel for run in runs] == ["native", "xla"] and twins / 5 < ours < 5 * twins


@pytest.mark.parametrize("window", [(0, 6, 0), (2, 5, 1), (3, 3, 0)])
def test_the_sums_of_a_native_sweep(window):
    random = np.random.default_rng(0)
    arrays = (
        40 * random.normal(size=(7, 3, 9, 9)),
        np.array(window, np.int32),
        *random.normal(size=(2, 7, 3)),
    )
    for ours, twin in zip(
        native.around(*arrays), jax.jit(contractions._around)(*arrays), strict=True
    ):
        assert_close(ours, twin, 1e-10)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="do not match"):
        jax.block_until_ready(native.around(arrays[0], np.array([0, 7, 0], np.int32), *arrays[2:]))


@pytest.fixture(autouse=True)
def _libraries_that_other_tests_loaded(monkeypatch):
    monkeypatch.setattr("jaxspread.threads._libraries", threadpoolctl.ThreadpoolController)


def threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


def test_blas_gets_its_threads_back_when_calls_overlap():
    before, limit = threads(), one_blas_thread()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(limit.__enter__).result()
        with one_blas_thread():
            assert threads() == {1}
            pool.submit(limit.__exit__, None, None, None).result()
        assert threads() == before


def test_blas_has_one_thread_during_a_run_and_the_users_number_after_it(monkeypatch):
    seen, row = [], method._row
    monkeypatch.setattr(method, "_row", lambda *x: seen.append(threads()) or row(*x))
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        js.evolve(js.brickwork(js.Haar(), 6), "X3", 1, method="mps")
        assert seen == [{1}, {1}] and 2 in before == threads()
