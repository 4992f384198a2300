"""What release 0.2.0 stored opens whole. Never write the files in `format2` again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from cases import assert_same_records
from released_runs import SAVED_STEPS, runs

import jaxspread as js
from jaxspread.evolution.checkpoint import Checkpoint

STORED = Path(__file__).parent / "format2"
pytestmark = pytest.mark.filterwarnings("ignore::jaxspread.AccuracyWarning")


@pytest.mark.parametrize("name", runs())
def test_a_checkpoint_resumes(name, tmp_path, monkeypatch):
    circuit, start, options = runs()[name]
    shutil.copytree(STORED / name, tmp_path / name)
    times, write = set(), Checkpoint.write
    monkeypatch.setattr(Checkpoint, "write", lambda *x: (times.add(x[1].time), write(*x)))
    resumed = js.evolve(
        circuit, start, 4, checkpoint=tmp_path / name, checkpoint_every=1, **options
    )
    assert times == {SAVED_STEPS + 1, 4}
    truncation = max(float(error.max()) for error in resumed.errors.values())
    tolerance = 1e-5 if "dtype" in options else 1e-10 + truncation
    assert_same_records(resumed, js.evolve(circuit, start, 4, **options), tolerance)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_a_result_opens_and_repeats(path):
    stored, again = js.load(path), js.repeat(path)
    again = again if isinstance(again, xarray.Dataset) else again.to_xarray()
    for name in (name for name in stored.data_vars if not name.endswith("_error")):
        old, new = stored[name], again[name]
        if stored.attrs["kind"] == "samples":
            assert (abs(old - new) <= 7 * stored[f"{name}_error"] + 1e-4).all(), name
        elif "step" in old.dims:
            np.testing.assert_allclose(old[:, -1], new[:, -1], atol=1e-7)
        elif name != "steps":
            tolerance = 1e-5 if old.dtype == "f4" else 1e-9
            truncation = float(np.max(stored.get(f"{name}_error", 0)))
            np.testing.assert_allclose(old, new, atol=tolerance + truncation)
