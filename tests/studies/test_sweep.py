import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, run_python

import jaxspread as js
from jaxspread.files import netcdf

GRID = {"alpha": np.linspace(0, 1, 7)}


def test_two_parameters_with_gradients_and_array_values(caplog):
    def make(alpha, share):
        return js.Mixture([js.Poisson(alpha), js.Haar()], jnp.array([share, 1 - share]))

    quantities = {"v": js.butterfly_velocity, "row": lambda g: g.binary_transition()[1]}
    with jax.log_compiles():
        table = js.sweep(
            make,
            {"alpha": [0.2, 0.5, 0.8], "share": [0.3, 0.6, 0.9]},
            quantities,
            gradient=True,
            order=2,
            chunk=4,
        )
    assert caplog.text.count("Compiling jit(evaluate)") == 1
    point = table.sel(alpha=0.8, share=0.3)
    assert_close(point["v"], js.butterfly_velocity(make(0.8, 0.3), 2))
    assert_close(
        point["d_v_d_share"],
        reference.slope(lambda s: js.butterfly_velocity(make(0.8, s), 2), 0.3),
        1e-9,
    )
    assert_close(
        point["d_row_d_alpha"],
        reference.slope(lambda a: make(a, 0.3).binary_transition()[1], 0.8),
        1e-9,
    )
    assert table["row"].dims == ("alpha", "share", "row_axis1")


def test_chunks_shrink_to_fit_memory(monkeypatch, tmp_path):
    def otoc(gates):
        return js.evolve(js.brickwork(gates, 8), "X4", 2, method="dense")["otoc"][-1, 5]

    saves = []
    monkeypatch.setattr(
        netcdf, "save", lambda table, path: saves.append(int(table["finished"].sum()))
    )
    monkeypatch.setenv("JAXSPREAD_MEMORY_LIMIT", "4e6")
    table = js.sweep(js.Poisson, GRID, otoc, devices=jax.devices()[:1], path=tmp_path / "s.nc")
    assert len(saves) > 1 and saves[-1] == 7
    assert_close(table["otoc"][3], otoc(js.Poisson(0.5)))


KILLED = """
from jaxspread.files import netcdf
save = netcdf.save
def dying(table, path):
    save(table, path)
    if table["finished"].sum() == 4:
        os.kill(os.getpid(), 9)
netcdf.save = dying
js.sweep(js.Poisson, {"alpha": np.linspace(0, 1, 7)}, order=2, chunk=2, path=sys.argv[1])
"""


def test_a_killed_sweep_resumes(tmp_path, monkeypatch):
    path, saves, save = tmp_path / "sweep.nc", [], netcdf.save
    run_python(KILLED, path, status=-signal.SIGKILL)
    assert js.load(path)["finished"].values.tolist() == [True] * 4 + [False] * 3
    monkeypatch.setattr(netcdf, "save", lambda table, path: saves.append(save(table, path)))
    table = js.sweep(js.Poisson, GRID, order=2, chunk=4, path=path)
    assert len(saves) == 1 and js.load(path).equals(table)
    assert_close(
        table["butterfly_velocity"],
        [js.butterfly_velocity(js.Poisson(a), 2) for a in GRID["alpha"]],
    )


def test_another_sweep_is_refused_not_overwritten(tmp_path):
    path, scale = tmp_path / "sweep.nc", [1.0]

    def scaled(gates):
        return scale[0] * gates.moments().r11

    js.sweep(js.Poisson, GRID, scaled, path=path)
    before, scale[0] = path.read_bytes(), 2.0
    for grid, quantity in ((GRID, scaled), ({"alpha": [0.1]}, scaled), (GRID, "relaxation_time")):
        with pytest.raises(ValueError, match="different sweep"):
            js.sweep(js.Poisson, grid, quantity, path=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((js.Poisson, {"alpha": [0.5, 1.5]}), "alpha must be"),
        ((js.Poisson, {"alpha": []}), "finite real"),
        ((js.Poisson, {"beta": [0.5]}), "takes beta"),
        ((js.Poisson, GRID, "speed"), "a quantity is"),
        (
            (lambda x: js.Poisson(2 * jnp.sin(x)), {"x": [0, 1.5, 3]}, "relaxation_time"),
            "^alpha must be",
        ),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        js.sweep(*arguments)
