import re
import socket

import jax
import numpy as np
import pytest
from cases import assert_close, assert_same_records, everything, start_python

import jaxspread as js
from jaxspread.kernels.backend import Backend
from jaxspread.methods.exact.layout import Layout

POISSON = js.Poisson(0.7)
CASES = {
    "dense ring": (js.brickwork(POISSON, 8), "dense", "native", 4),
    "compact ring": (js.brickwork(POISSON, 12), "compact", "xla", 4),
    "noisy grid": (js.grid(POISSON, (3, 4), noise=js.Depolarizing(0.02)), "compact", "native", 4),
    "qutrits": (js.brickwork(js.Poisson(0.7, 3), 5, "open"), "dense", "xla", 3),
}


@pytest.mark.parametrize("name", CASES)
def test_several_devices_equal_one(name):
    circuit, method, kernel, count = CASES[name]
    options = {"method": method, "kernel": kernel, "observe": everything()}
    one = js.evolve(circuit, "X0 Z3", 4, **options)
    many = js.evolve(circuit, "X0 Z3", 4, devices=jax.devices()[:count], **options)
    assert_same_records(one, many)
    values = many.weights.values
    assert [shard.data.size for shard in values.addressable_shards] == [
        values.size // count
    ] * count
    assert_close(many.weights["X0 Z3"], one.weights["X0 Z3"])
    assert_close(many.weights.marginal([0, 3]), one.weights.marginal([0, 3]))
    assert_close(*([w for _, w in run.weights.largest(5)] for run in (one, many)))


def test_a_small_light_cone_and_a_continued_run():
    ring = js.brickwork(POISSON, 12)
    first = js.evolve(ring, "X6", 1, devices=4)
    second = js.evolve(ring, first.weights, 6)
    assert len(second.weights.values.devices()) == 4
    assert_close(second["otoc"], js.evolve(ring, "X6", 7)["otoc"][1:])
    assert_close(js.evolve(ring, second.weights, 0, devices=1)["otoc"], second["otoc"][-1:])


def test_one_chosen_device():
    run = js.evolve(js.brickwork(POISSON, 6), "X2", 2, devices=[jax.devices()[2]])
    assert run.weights.values.devices() == {jax.devices()[2]}


def test_gradient():
    def otoc(alpha, devices):
        return js.evolve(js.brickwork(js.Poisson(alpha), 10), "X1", 6, devices=devices)["otoc"][
            -1, 5
        ]

    assert_close(jax.grad(otoc)(0.6, 4), jax.grad(otoc)(0.6, None))


# Four devices cut through the three levels of a compact X1, so its binary distance needs one more.
@pytest.mark.parametrize(
    ("method", "sites", "start", "exchanges"),
    [("dense", 12, "X1", 2), ("compact", 22, "X5", 2), ("compact", 22, "X1", 3)],
)
def test_memory_falls_and_exchanges_are_few(method, sites, start, exchanges):
    used = {}
    for count in (1, 2, 4):

        def run(alpha, count=count):
            circuit = js.brickwork(js.Poisson(alpha), sites)
            return js.evolve(
                circuit, start, 24, method=method, observe=everything(), kernel="xla", devices=count
            ).records

        compiled = jax.jit(run).lower(0.6).compile()
        used[count] = compiled.memory_analysis().temp_size_in_bytes
    assert used[4] < 0.6 * used[2] and used[4] < 0.5 * used[1]
    layers_in_the_loop = 2
    assert 1 <= compiled.as_text().count(" all-to-all(") <= exchanges * layers_in_the_loop
    gathered = re.findall(r"\[([0-9,]+)\]\S* all-(?:gather|reduce)\(", compiled.as_text())
    shard = js.plan(js.brickwork(POISSON, sites), start, 24, method=method).entries // 4
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in gathered) <= shard // 2


def test_the_distance_of_a_site_that_spans_several_devices():
    levels = (js.Levels.of(2, [0, 1, None, None]), js.Levels.full(2), *[js.Levels.binary(2)] * 6)
    for kept in (levels, levels[:1] + levels[2:]):
        layout = Layout.balanced(kept, 4)
        values, backend = np.random.default_rng(0).random(layout.shape), Backend.choose("xla")
        one = js.Weights(jax.device_put(values), layout, backend)
        many = js.Weights(one.values, layout, Backend.choose("xla", jax.devices()))
        expected = np.linalg.norm(one.to_dense() - one.binary_projection().to_dense())
        assert_close(many.binary_distance(), expected)


def test_a_count_that_cannot_divide_the_state():
    with pytest.raises(ValueError, match="3 devices cannot divide"):
        js.evolve(js.brickwork(POISSON, 12), "X0", 8, devices=3)


WORKER = """
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), local_device_ids=[0], cluster_detection_method="deactivate",
    coordinator_bind_address=address,
)
ring = js.brickwork(js.Poisson(0.7), 10)
whole = js.plan(ring, "X1", 1).limit_bytes
assert js.plan(ring, "X1", 1, devices=jax.devices()).limit_bytes == whole // 2
js.methods.exact.method._SHORT_WORK = 1  # Only the first host asks for a bar.
js.evolve(ring, "X1", 6, devices=jax.devices(), progress=sys.argv[2] == "0")
options = dict(observe=[js.OTOC(), js.LeftEnd(), js.BinaryDistance()], devices=jax.devices())
js.evolve(ring, "X1", 2, checkpoint=sys.argv[3] + "/saved", **options)
run = js.evolve(ring, "X1", 6, checkpoint=sys.argv[3] + "/saved", **options)
assert 2 * sum(shard.data.size for shard in run.weights.values.addressable_shards) == 3 * 2**9
def otoc(alpha):
    return js.evolve(js.brickwork(js.Poisson(alpha), 10), "X1", 4, **options)["otoc"].sum()
slope = jax.grad(otoc)(0.7)
np.savez(f"{sys.argv[3]}/{sys.argv[2]}.npz", slope=slope, weight=run.weights["X1"], **run)
"""


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        start_python(WORKER, port, 0, tmp_path) as first,
        start_python(WORKER, port, 1, tmp_path) as second,
    ):
        try:
            outputs = [worker.communicate(timeout=400)[0] for worker in (first, second)]
        finally:
            first.kill(), second.kill()
    assert (first.returncode, second.returncode) == (0, 0), "\n".join(outputs)
    one = js.evolve(js.brickwork(POISSON, 10), "X1", 6, observe=everything())
    slope = jax.grad(lambda a: js.evolve(js.brickwork(js.Poisson(a), 10), "X1", 4)["otoc"].sum())(
        0.7
    )
    for rank in (0, 1):
        with np.load(tmp_path / f"{rank}.npz") as saved:
            for name in ("otoc", "left_end", "binary_distance"):
                assert_close(saved[name], one[name])
            assert_close([saved["slope"], saved["weight"]], [slope, one.weights["X1"]])
