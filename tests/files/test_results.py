import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from cases import assert_close, everything, unitary

import jaxspread as js

STORED = Path(__file__).parent / "format1"


@pytest.fixture(scope="module")
def run():
    gates = js.Mixture([js.Poisson(0.3 + 0.4j), js.LocalTwirl(unitary(2))], [0.25, 0.75])
    circuit = js.grid(gates, (2, 3), noise=js.Depolarizing(0.01))
    return js.evolve(circuit, {"X1": 0.6, "Z2 Y4": 0.8}, 3, observe=everything())


def test_a_run_is_saved_whole_and_can_be_repeated(run, tmp_path):
    run.save(tmp_path / "run.nc")
    loaded, again = js.load(tmp_path / "run.nc"), js.repeat(tmp_path / "run.nc")
    assert loaded.identical(run.to_xarray()) and loaded.attrs["jaxspread_version"] == js.__version__
    assert xarray.load_dataset(tmp_path / "run.nc")["otoc"].dims == ("time", "site")
    for name in run:
        assert_close(again[name], run[name])


def test_a_continued_run_can_be_repeated(run):
    later = js.evolve(run.circuit, run.weights, 2)
    assert_close(js.repeat(later.to_xarray())["otoc"], later["otoc"])


def test_own_code_is_not_repeated(run):
    own = js.evolve(run.circuit, "X0", 0, observe={"mine": lambda weights: weights.total()})
    with pytest.raises(ValueError, match="your own code"):
        js.repeat(own.to_xarray())


def test_csv_has_every_number(run, tmp_path):
    run.save(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    for name in ("otoc", "size_distribution"):
        assert [float(row[name]) for row in rows if row[name]] == np.ravel(run[name]).tolist()
    assert {float(row["total_weight"]) for row in rows if row["total_weight"]} == set(
        run["total_weight"].tolist()
    )


@pytest.mark.parametrize("kind", ["run", "validation", "sweep", "optimization"])
def test_files_of_format_1_open_and_repeat(kind):
    stored = js.load(STORED / f"{kind}.nc")
    assert stored.attrs["kind"] == kind
    again = js.repeat(stored)
    again = again if kind == "sweep" else again.to_xarray()
    if kind == "optimization":
        stored, again = (history[["alpha"]].isel(step=-1, drop=True) for history in (stored, again))
    xarray.testing.assert_allclose(stored, again, atol=1e-8)


def test_a_failed_write_keeps_the_old_file(run, tmp_path, monkeypatch):
    def failing(self, path, **options):
        Path(path).write_text("half")
        raise OSError("disk full")

    run.save(tmp_path / "run.nc")
    monkeypatch.setattr(xarray.Dataset, "to_netcdf", failing)
    with pytest.raises(OSError, match="disk full"):
        run.save(tmp_path / "run.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
    assert_close(js.load(tmp_path / "run.nc")["otoc"], run["otoc"], 0)


def test_bad_files_are_refused(run, tmp_path):
    path = tmp_path / "run.nc"

    def refused(cause):
        with pytest.raises(ValueError, match=cause):
            js.load(path)

    refused("no such file")
    run.save(path)
    with h5py.File(path, "r+") as file:
        file["otoc"][1, 1] += 1e-9
    refused("checksum")
    with h5py.File(path, "r+") as file:
        file.attrs["jaxspread_format"] = 2
    refused("upgrade")
    path.write_bytes(path.read_bytes()[:2000])
    refused("damaged")
    xarray.Dataset({"a": 1}).to_netcdf(path)
    refused("not a jaxspread result")
    with pytest.raises(ValueError, match="cannot write"):
        run.save(tmp_path / "missing" / "run.nc")


def test_a_damaged_summary_is_refused(tmp_path):
    (tmp_path / "report.nc").write_bytes((STORED / "validation.nc").read_bytes())
    with h5py.File(tmp_path / "report.nc", "r+") as file:
        file.attrs["summary"] = file.attrs["summary"].replace("0.4", "0.5")
    with pytest.raises(ValueError, match="checksum"):
        js.load(tmp_path / "report.nc")


def test_attributes_that_netcdf_has_no_type_for(run, tmp_path):
    notes = {"final": True, "seed": None, "tags": {"a": [1, None]}, "one": [1], "flag": np.True_}
    dataset = run.to_xarray().assign_attrs(notes)
    dataset["otoc"].attrs["checked"] = False
    js.save(dataset, tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    assert loaded.identical(dataset) and loaded.attrs["final"] is True
    with pytest.raises(ValueError, match="attribute 'odd'"):
        js.save(dataset.assign_attrs(odd=object()), tmp_path / "run.nc")
