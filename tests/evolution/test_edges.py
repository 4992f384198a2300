"""Decaying echoes, users' own classes and names, and machines that are not this one."""

import ctypes
import os
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from cases import assert_close, run_python

import jaxspread as js
from jaxspread import cli, memory
from jaxspread.cli import runs
from jaxspread.kernels import native, xla

RING = js.brickwork(js.Poisson(0.6), 8)
NOISY = js.brickwork(js.Poisson(0.6), 6, noise=js.Depolarizing(0.2))


def noisy_reference(steps):
    """The normalised OTOC and the logarithm of the echo, renormalised at every layer."""
    matrix, state, logarithm = np.asarray(js.Poisson(0.6).transition()), np.zeros((4,) * 6), 0
    state[0, 0, 0, 1, 0, 0] = 1
    damping = np.diag([1] + [(1 - 0.2 * 4 / 3) ** 2] * 3)
    for time in range(1, steps + 1):
        for pair in reference.brick_pairs(6, time, True):
            state = reference.apply_gate(state, matrix @ np.kron(damping, damping), pair)
        logarithm, state = logarithm + np.log(state.sum()), state / state.sum()
    return [2 * np.moveaxis(state, site, 0)[1:3].sum() for site in range(6)], logarithm


@pytest.mark.parametrize(
    ("dtype", "kernel", "steps", "tol"),
    [
        ("float32", "native", 200, 1e-5),
        ("float32", "xla", 200, 1e-5),
        ("float64", "auto", 1000, 1e-12),
    ],
)
def test_the_normalised_otoc_outlives_the_echo(dtype, kernel, steps, tol):
    observe = [js.OTOC(), js.LogTotalWeight()]
    run = js.evolve(NOISY, "X3", steps, dtype=dtype, kernel=kernel, observe=observe)
    otoc, logarithm = noisy_reference(steps)
    assert run["total_weight"][-1] == 0
    assert_close(run["otoc_normalized"][-1], otoc, tol)
    assert_close(run["log_total_weight"][-1] / logarithm, 1, tol)


def test_the_scale_survives_checkpoints_files_and_a_change_of_precision(tmp_path):
    options = {"dtype": "float32", "checkpoint": tmp_path, "checkpoint_every": 1}
    js.evolve(NOISY, "X3", 40, **options)
    resumed, whole = js.evolve(NOISY, "X3", 41, **options), js.evolve(NOISY, "X3", 41)
    assert resumed.weights.exponent < -30
    assert_close(resumed["total_weight"] / whole["total_weight"], 1, 1e-4)
    assert_close(resumed.weights["X3"] / whole.weights["X3"], 1, 1e-4)
    assert_close(resumed.weights.largest(1)[0][1] / whole.weights.to_dense().max(), 1, 1e-4)
    later = js.evolve(NOISY, js.evolve(NOISY, "X3", 200).weights, 0, dtype="float32")
    assert_close(later["otoc_normalized"][-1], noisy_reference(200)[0], 1e-6)
    again = js.evolve(NOISY, resumed.weights, 1)
    assert_close(js.repeat(again.to_xarray())["total_weight"] / again["total_weight"], 1, 1e-6)


def test_the_command_and_the_plots_divide_by_the_echo(capsys):
    assert cli.main(["evolve", "--gate", "sqrt-iswap", "--grid", "3", "4", "--noise", "0.01"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[2] == "7.165"
    run = js.evolve(js.grid(js.Haar(), (2, 3), noise=js.Depolarizing(0.1)), "X0", 5)
    drawn = js.plot.light_cone(run).images[0].get_array()
    assert_close(drawn, run["otoc_normalized"][-1].reshape(2, 3))
    assert_close(js.plot.otoc(run, [1]).lines[0].get_ydata(), run["otoc_normalized"][:, 1])


class Given(js.Ensemble):
    matrix: jax.Array
    q: int = 2

    def transition(self):
        return self.matrix


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones((16, 16)), "sum to 1"),
        (np.eye(4), "16 x 16"),
        (np.eye(16) * 1j, "complex"),
        (np.eye(16) * np.nan, "finite"),
        (2 * np.eye(16) - np.eye(16)[[0, 2, 1, *range(3, 16)]], "negative"),
        (np.eye(16)[[0] + [1] * 15], "each column"),
        (np.eye(16)[::-1], "keep II"),
    ],
)
def test_a_users_transition_is_checked(matrix, cause):
    with pytest.raises(ValueError, match=cause):
        Given(jnp.asarray(matrix))


def test_a_users_traced_transition_and_moments_are_checked():
    def total(scale):
        return js.evolve(js.brickwork(Given(scale * jnp.eye(16)), 4), "X1", 1)["total_weight"]

    assert_close(jax.jit(total)(1.0), 1)
    with pytest.raises(Exception, match="sum to 1"):
        jax.jit(total)(2.0).block_until_ready()

    class Impossible(js.UnitaryInvariant):
        q: int = 2

        def moments(self):
            return js.Moments(16.0, 2.0, 2.0, 0.0)

    with pytest.raises(ValueError, match="negative probabilities"):
        Impossible()


def test_every_name_survives_a_file(tmp_path):
    names = ["time", "site", "size", "v/2", " x", "entry", "initial_weights", "size_"]
    observe = {name: js.Occupation() for name in names}
    observe |= {"otoc": js.OTOC(), "s": js.SizeDistribution()}
    run = js.evolve(RING, js.evolve(RING, "X4", 1).weights, 2, observe=observe)
    run.save(tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    for name in run:
        assert_close(loaded[name], run[name], 0)
    assert_close(js.repeat(loaded)["v/2"], run["v/2"])
    assert_close(js.plot.light_cone(loaded).images[0].get_array(), run["otoc"])


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_file_that_xarray_wrote_loads(engine, tmp_path):
    run = js.evolve(RING, "X4", 2)
    run.to_xarray().to_netcdf(tmp_path / "run.nc", engine=engine)
    assert_close(js.load(tmp_path / "run.nc")["otoc"], run["otoc"], 0)


def test_a_file_is_flushed_through_a_writable_handle(tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda handle: flushed.append(os.write(handle, b"")))
    js.evolve(RING, "X4", 2).save(tmp_path / "run.csv")
    assert flushed == [0]


RESUME = """
ring = js.brickwork(js.Haar(), 26)
run = js.evolve(ring, "X0", int(sys.argv[2]), checkpoint=sys.argv[1], checkpoint_every=99)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(peak * 1024 / run.weights.nbytes)
"""


def test_resuming_holds_one_state(tmp_path):
    first, resumed = (float(run_python(RESUME, tmp_path, steps)) for steps in (14, 15))
    assert resumed < first + 0.25


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.polyak_sgd()], ids=["lbfgs", "polyak"])
def test_optimisers_that_ask_for_the_loss(optimizer):
    best = js.optimize(lambda x: x, {"x": 0.5}, jnp.sin, target=0.3, optimizer=optimizer)
    assert_close(best.parameters["x"], np.arcsin(0.3), 1e-6)


def test_the_derivative_by_the_factors_of_a_product():
    weights = js.evolve(RING, "X4", 2).weights

    def mean(factor):
        return weights.mean_of_product({3: factor, 4: [0, 1, 1, 1], 0: factor})

    expected = np.asarray(weights.marginal([3, 4]))[:, 1:].sum(1)
    expected[0] += expected.sum()  # Site 0 is still the identity.
    assert_close(jax.grad(mean)(jnp.ones(4)), expected)


def test_export_after_an_ordinary_call():
    @jax.jit
    def both(alpha):
        slope = jax.grad(lambda a: js.butterfly_velocity(js.Poisson(a), 2))(alpha)
        return slope + js.evolve(js.brickwork(js.Poisson(alpha), 4), "X1", 2)["otoc"]

    expected = both(0.3)
    assert_close(js.export(both, 0.6).call(0.3), expected)


def test_a_library_that_does_not_load(monkeypatch):
    def refuse(path):
        raise OSError("version `GLIBCXX_3.4.30' not found")

    for target, name, value in [
        (ctypes, "CDLL", refuse),
        (native.importlib.metadata, "version", lambda _: "0.9.0"),
    ]:
        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            patch.setattr(target, name, value)
            native.library.cache_clear()
            try:
                assert js.evolve(RING, "X4", 1).kernel == "xla"
                assert_close(js.butterfly_velocity(js.Haar(), 0), 0.6)
            finally:
                native.library.cache_clear()
        assert len(caught) == 1 and "does not load" in str(caught[0].message)


@pytest.mark.parametrize(
    ("first", "then"), [([1], [2]), ([0, 1], [2, 3]), ([3], [0, 1]), ([0, 1], [3])]
)
def test_a_continued_run_moves_to_its_devices(first, then):
    first, then = ([jax.devices()[k] for k in chosen] for chosen in (first, then))
    start = js.evolve(NOISY, "X3", 2, devices=first).weights
    run = js.evolve(NOISY, start, 2, devices=then)
    assert run.weights.values.devices() == set(then)
    assert js.evolve(NOISY, start, 0).weights.values.devices() == set(first)
    assert_close(run["otoc"], js.evolve(NOISY, "X3", 4)["otoc"][2:])


def test_the_command_line_uses_the_device_that_it_is_given(monkeypatch, capsys):
    used, put = [], jax.device_put

    def noted(value, place=None, **options):
        used.append(getattr(place, "device_set", None))
        return put(value, place, **options)

    monkeypatch.setattr(jax, "device_put", noted)
    assert cli.main(["sweep", "--alpha", "0:1:4", "--order", "0", "--device", "cpu:2"]) == 0
    assert {jax.devices()[2]} in used and set(jax.devices()) not in used
    with jax.default_device(jax.devices()[2]):
        assert runs._devices(cli._parse(["evolve", "--devices", "2"])) == jax.devices()[2:]
    assert cli.main(["evolve", "--device", "cpu:3", "--devices", "2"]) == 2
    assert "from cpu:3 on" in capsys.readouterr().err


class Card(SimpleNamespace):
    __hash__ = object.__hash__


def test_a_gpu_without_statistics(monkeypatch):
    card = {"platform": "gpu", "memory_stats": lambda: None, "local_hardware_id": 0}
    monkeypatch.setattr(memory.subprocess, "check_output", lambda *_, **__: b"81920\n")
    assert memory.memory_limit(Card(**card)) == 80 * 2**30
    monkeypatch.setattr(memory.subprocess, "check_output", lambda *_, **__: b"[N/A]\n")
    with pytest.warns(RuntimeWarning, match="JAXSPREAD_MEMORY_LIMIT"):
        assert memory.memory_limit(Card(**card, device_kind="card")) == memory.UNKNOWN


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "600"}, 600),
        ({"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "4"}, 400),
        (
            {
                "SLURM_MEM_PER_NODE": "600",
                "SLURM_STEP_TASKS_PER_NODE": "4(x2),3",
                "SLURM_NODEID": "2",
            },
            200,
        ),
        ({"SLURM_MEM_PER_NODE": "600", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 300),
    ],
)
def test_a_schedulers_limit(variables, mebibytes, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert js.plan(RING, "X4", 1).limit_bytes == mebibytes * 2**20


def test_the_guard_counts_forward_derivatives(monkeypatch):
    def otoc(alphas):
        return js.evolve(js.brickwork(js.Poisson(alphas.mean()), 14), "X0", 30)["otoc"]

    cost = js.plan(js.brickwork(js.Poisson(0.6), 14), "X0", 30)
    monkeypatch.setenv("JAXSPREAD_MEMORY_LIMIT", str(10 * cost.peak_bytes))
    with pytest.raises(MemoryError, match="batch of 41"):
        jax.jacfwd(otoc)(jnp.full(40, 0.6))


def test_a_run_with_the_autotuner_off(monkeypatch):
    expected, asked, jitted = js.evolve(RING, "X4", 2)["otoc"], [], xla._jitted_pass

    def noted(autotune):
        asked.append(autotune)
        return jitted(autotune=autotune)

    monkeypatch.setattr(xla, "_jitted_pass", noted)
    monkeypatch.setattr(js.Plan, "autotunes", False)
    assert_close(js.evolve(RING, "X4", 2, kernel="xla")["otoc"], expected)
    assert asked and not any(asked)
