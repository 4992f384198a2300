from pathlib import Path

import jax
import pytest
from cases import run_python

import jaxspread as js
from jaxspread import memory

ROOT = Path(__file__).parents[1]


def test_import_is_quiet_and_float32_works_without_x64():
    code = """
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "xarray", "optax", "orbax"} & set(sys.modules)
ring = js.brickwork(js.Poisson(0.6), 8)
run = js.evolve(ring, "X4", 6)
assert run["otoc"].dtype == np.float32 and abs(run["total_weight"] - 1).max() < 1e-6
assert abs(js.butterfly_velocity(js.Poisson(0.6)) - 0.41698534) < 1e-6
assert abs(jax.grad(lambda a: js.butterfly_velocity(js.Poisson(a)))(0.6) + 0.9636147) < 1e-5
assert abs(js.sample_strings(js.brickwork(js.Haar(), 60), "X30", 20, key=0).velocity - 0.6) < 0.02
try:
    js.evolve(ring, "X4", 2, dtype="float64")
except ValueError as error:
    print(error)
"""
    assert "jax_enable_x64" in run_python(code, x64=False)


@pytest.mark.parametrize(
    "use",
    [
        lambda gates, _: js.evolve(js.brickwork(gates, 4), "X1", 2),
        lambda _, noise: js.evolve(js.brickwork(js.Haar(), 4, noise=noise), "X1", 2),
        lambda gates, _: js.butterfly_velocity(js.Mixture([gates, js.Haar()])),
        lambda gates, _: js.relaxation_time(gates),
        lambda gates, _: js.validate(gates, sites=4),
    ],
)
def test_parameters_from_before_the_switch_to_float64_are_refused(use):
    with jax.enable_x64(False):
        gates, noise = js.Poisson(0.6), js.Depolarizing(0.1)
    with pytest.raises(ValueError, match=r"holds float32 parameters.*make it again"):
        use(gates, noise)


def test_import_changes_no_setting():
    code = """
import importlib
for name in [n for n in sys.modules if n.startswith("jaxspread")]:
    del sys.modules[name]
updates = []
jax.config.update = lambda *arguments: updates.append(arguments)
importlib.import_module("jaxspread")
print("updates:", updates, jax.config.jax_enable_x64)
"""
    assert "updates: [] False" in run_python(code, x64=False)


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in js.__all__ + js.plot.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/task", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_container_limit_refuses_a_run(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{2**26}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    with pytest.raises(MemoryError, match="128 MiB.*limit is 64 MiB"):
        js.evolve(js.brickwork(js.Haar(), 12), "X0", 1, method="dense")
