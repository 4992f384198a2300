import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from cases import assert_close, assert_same_records, run_python

import jaxspread as js
from jaxspread.evolution.checkpoint import Checkpoint

RING = js.brickwork(js.Poisson(0.6), 10)


@pytest.fixture
def writes(monkeypatch):
    """The time of each checkpoint that is written."""
    times, write = [], Checkpoint.write

    def noted(self, weights, *rest):
        write(self, weights, *rest)
        times.append(weights.time)

    monkeypatch.setattr(Checkpoint, "write", noted)
    return times


@pytest.mark.parametrize(("before", "after"), [(None, None), (4, 4), (4, None), (None, 2)])
def test_a_resumed_run_equals_an_unbroken_one(before, after, tmp_path, writes):
    js.evolve(RING, "X5", 3, checkpoint=tmp_path, devices=before)
    resumed = js.evolve(RING, "X5", 8, checkpoint=tmp_path, checkpoint_every=3, devices=after)
    finished = js.evolve(RING, "X5", 8, checkpoint=tmp_path, devices=after)
    assert writes == [3, 6, 8]
    whole = js.evolve(RING, "X5", 8)
    for run in (resumed, finished):
        assert_same_records(run, whole, 1e-14)
        assert_close(run.weights.to_dense(), whole.weights.to_dense(), 1e-15)


KILLED = """
import signal
jax.config.update("jax_num_cpu_devices", 2)
signal.signal(signal.SIGINT, signal.default_int_handler)
save, calls = np.savez, []
def dying(path, **arrays):
    save(path, **arrays)
    calls.append(path)
    if len(calls) == 2:
        os.truncate(path, os.path.getsize(path) // 2)
        os.kill(os.getpid(), int(sys.argv[2]))
np.savez = dying
ring = js.brickwork(js.Poisson(0.6), 10)
js.evolve(ring, "X5", 8, checkpoint=sys.argv[1], checkpoint_every=2, devices=int(sys.argv[3]))
"""


@pytest.mark.parametrize(
    ("number", "devices"), [(signal.SIGKILL, 1), (signal.SIGINT, 1), (signal.SIGKILL, 2)]
)
def test_death_in_mid_write_leaves_the_last_checkpoint(number, devices, tmp_path, writes):
    run_python(KILLED, tmp_path, int(number), devices, status=-number)
    resumed = js.evolve(RING, "X5", 8, checkpoint=tmp_path, checkpoint_every=2, devices=devices)
    assert writes == [4, 6, 8]
    assert_same_records(resumed, js.evolve(RING, "X5", 8), 1e-14)
    assert len(list(tmp_path.iterdir())) == devices


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"circuit": js.brickwork(js.Poisson(0.61), 10)}, "another circuit"),
        ({"circuit": js.brickwork(js.Poisson(0.6), 10, "open")}, "another circuit"),
        ({"operator": "Z5"}, "another operator"),
        ({"observe": js.OTOC("X")}, "another set of observables"),
        ({"dtype": "float32"}, "another precision"),
        ({"steps": 1}, "past the end"),
    ],
)
def test_another_run_is_refused(change, cause, tmp_path):
    arguments = {"circuit": RING, "operator": "X5", "steps": 3, "checkpoint": tmp_path}
    js.evolve(**arguments)
    with pytest.raises(ValueError, match=cause):
        js.evolve(**arguments | change)


def test_damage_and_newer_formats_are_refused(tmp_path):
    js.evolve(RING, "X5", 3, checkpoint=tmp_path)
    file = tmp_path / "checkpoint.npz"
    good = file.read_bytes()
    with np.load(file) as saved:
        arrays = dict(saved)
    for bad in (b"", good[:-40], good[:-900] + bytes([good[-900] ^ 1]) + good[-899:]):
        file.write_bytes(bad)
        with pytest.raises(ValueError, match="damaged"):
            js.evolve(RING, "X5", 3, checkpoint=tmp_path)
    np.savez(
        file, **arrays | {"header": json.dumps(json.loads(arrays["header"].item()) | {"format": 4})}
    )
    with pytest.raises(ValueError, match="upgrade"):
        js.evolve(RING, "X5", 3, checkpoint=tmp_path)


def test_missing_shards_are_refused(tmp_path):
    js.evolve(RING, "X5", 3, checkpoint=tmp_path, devices=4)
    shutil.rmtree(tmp_path / "shards-3")
    with pytest.raises(ValueError, match="damaged"):
        js.evolve(RING, "X5", 3, checkpoint=tmp_path, devices=4)


def test_a_checkpoint_of_format_1_resumes(tmp_path, writes):
    shutil.copy(Path(__file__).parents[1] / "files" / "format1" / "checkpoint.npz", tmp_path)
    resumed = js.evolve(RING, "X5", 4, checkpoint=tmp_path, checkpoint_every=1)
    assert writes == [4]
    assert_same_records(resumed, js.evolve(RING, "X5", 4))
