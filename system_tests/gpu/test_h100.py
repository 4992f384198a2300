"""Compiles for an H100 with no GPU present, and reads what comes out."""

import functools
import itertools
import math
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxspread as js
from jaxspread.sampling import bits, strings
from jaxspread.studies.sweep import point_function

CONFIG = Path(__file__).with_name("h100.txtpb").read_text()
H100_BYTES = 84_942_979_072
ARRAY = re.compile(r"\b[a-z]+[0-9]+\[([0-9,]+)\]")
FREE = ("parameter", "bitcast", "tuple", "get-tuple-element", "opt-barrier", "while")
OBSERVABLES = [
    js.OTOC(),
    js.Occupation(),
    js.RightEnd(),
    js.LeftEnd(),
    js.SizeDistribution(),
    js.TotalWeight(),
]


@pytest.fixture(autouse=True)
def _surroundings(monkeypatch):
    # XLA spends minutes on stack traces that it never shows, if it can find llvm-symbolizer.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    monkeypatch.setenv("JAXSPREAD_MEMORY_LIMIT", str(H100_BYTES))


@functools.cache
def h100s(count):
    return topologies.get_topology_desc(
        platform="cuda", target_config=CONFIG, topology=f"1x1x{count}"
    ).devices


def build(function, *arguments, count=1):
    everywhere = NamedSharding(Mesh(np.array(h100s(count)), ("state",)), PartitionSpec())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x), sharding=everywhere),
        arguments,
    )
    with tempfile.TemporaryDirectory() as folder:
        options = {"xla_dump_to": folder, "xla_dump_emitter_re": "llvm|ptx"}
        compiled = jax.jit(function).lower(*shapes).compile(options)
        ptx = "".join(file.read_text() for file in Path(folder).glob("*.ptx"))
    assert ".target sm_90" in ptx
    usage = compiled.memory_analysis()
    return SimpleNamespace(
        hlo=compiled.as_text(), ptx=ptx, peak=usage.temp_size_in_bytes + usage.output_size_in_bytes
    )


def faults(program):
    """TF32, calls to the CPU kernel, and host callbacks."""
    found = re.findall(r"\.tf32", program.ptx) + re.findall(
        r'custom_call_target="[^"]*(?:jaxspread|callback)', program.hlo
    )
    # cuBLAS is not in the PTX. It uses TF32 unless the call asks for the highest precision.
    products = [
        line
        for line in program.hlo.splitlines()
        if "__cublas" in line and re.search(r"= \(?(f32|c64)\[", line)
    ]
    return found + [line for line in products if '"HIGHEST","HIGHEST"' not in line]


def passes(program, entries):
    """Operations in the layer loop that write an array as large as the state."""

    def large(line):
        match = re.match(r"\s*(?:ROOT )?\S+ = (.*?) ([a-z][a-z-]*)\(", line)
        sizes = (
            [math.prod(map(int, shape.split(","))) for shape in ARRAY.findall(match[1])]
            if match
            else []
        )
        return bool(sizes) and max(sizes) >= entries and match[2] not in FREE

    bodies = [
        program.hlo.split(f"\n{name} (")[1].split("\n}")[0]
        for name in re.findall(r"body=(%[\w.-]+)", program.hlo)
    ]
    return max(sum(map(large, body.splitlines())) for body in bodies)


def loop_layers(program, plan):
    """The layers in one turn of the loop: two, or four if that makes the number of passes even."""
    turns = re.findall(r'known_trip_count":\{"n":"([0-9]+)"', program.hlo)  # Of nested loops.
    layers, spare = divmod(plan.stages[-1].stop, math.prod(map(int, turns)))
    assert layers in (2, 4) and not spare
    return layers


def forward(sites, dtype, method, observe, count=1, boundary="periodic", noise=None, site=None):
    def arguments(alpha):
        circuit = js.brickwork(js.Poisson(alpha), sites, boundary, noise=noise)
        return circuit, f"X{sites // 2 if site is None else site}", 2 * sites

    options = {"method": method, "observe": observe, "dtype": dtype, "devices": h100s(count)}

    def run(alpha):
        result = js.evolve(*arguments(alpha), **options)
        return result.records, result.weights.values

    return build(run, 0.6, count=count), js.plan(*arguments(0.6), **options)


def test_the_check_sees_tf32():
    matrix = np.ones((512, 512), np.float32)
    assert faults(build(lambda x: jnp.sin(x @ x), matrix))


@pytest.mark.parametrize(
    ("method", "sites", "dtype", "boundary", "noise"),
    [
        ("dense", 16, "float64", "periodic", None),
        ("dense", 16, "float32", "periodic", None),
        ("dense", 16, "float32", "open", js.Depolarizing(0.01)),
        ("compact", 30, "float64", "periodic", None),
        ("compact", 30, "float32", "periodic", None),
    ],
)
def test_forward_runs(method, sites, dtype, boundary, noise):
    program, plan = forward(sites, dtype, method, [js.OTOC()], boundary=boundary, noise=noise)
    count = 2 * passes(program, plan.entries) / loop_layers(program, plan)
    moved = count * plan.state_bytes / 2**30
    print(
        f"\n{method} L={sites} {dtype} {boundary}: {count / 2} passes and {moved:g} GiB a "
        f"layer, peak {program.peak / plan.state_bytes:.3f} states"
    )
    assert not faults(program)
    assert 2 <= count <= min(sum(plan.passes), sites - (boundary == "open"))
    assert program.peak <= min(2.1 * plan.state_bytes, plan.peak_bytes)


@pytest.mark.parametrize(("method", "sites"), [("dense", 16), ("compact", 30)])
def test_observables(method, sites):
    program, plan = forward(sites, "float32", method, [*OBSERVABLES, js.BinaryDistance()])
    print(f"\n{method} with every observable: peak {program.peak / plan.state_bytes:.3f} states")
    assert not faults(program) and program.peak <= min(2.1 * plan.state_bytes, plan.peak_bytes)


def test_eight_devices():
    program, plan = forward(30, "float32", "compact", OBSERVABLES, count=8)
    print(f"\nsharded: peak {program.peak / plan.state_bytes * 8:.3f} shards")
    assert not faults(program)
    layers = loop_layers(program, plan)
    assert 1 <= len(re.findall(r" all-to-all(?:-start)?\(", program.hlo)) <= 2 * layers
    assert program.peak <= min(plan.state_bytes / 2, plan.peak_bytes)


def test_the_binary_distance_of_a_site_that_64_devices_share():
    program, plan = forward(30, "float32", "compact", [js.BinaryDistance()], count=64, site=0)
    assert not faults(program) and program.peak <= plan.peak_bytes


def test_the_manuals_table_of_lengths(monkeypatch):
    monkeypatch.setenv("JAXSPREAD_MEMORY_LIMIT", str(int(0.95 * H100_BYTES)))
    manual = (Path(__file__).parents[2] / "docs/gpu.md").read_text()
    for count in (1, 8, 64):
        longest = []
        for method, dtype in itertools.product(("dense", "compact"), ("float64", "float32")):
            options = {"method": method, "dtype": dtype, "devices": h100s(count)}
            chains = (js.brickwork(js.Poisson(0.6), n, "open") for n in range(40, 10, -1))
            longest.append(next(c.sites for c in chains if js.plan(c, "X5", 99, **options).fits))
        assert f"| {count} | {' | '.join(map(str, longest))} |" in manual


def test_gradient_of_evolve():
    def otoc(alpha):
        return js.evolve(js.brickwork(js.Poisson(alpha), 24), "X12", 72, dtype="float32")[
            "otoc"
        ].sum()

    program = build(jax.grad(otoc), 0.6)
    bound = js.plan(js.brickwork(js.Poisson(0.6), 24), "X12", 72, dtype="float32", gradient=True)
    assert not faults(program) and program.peak <= bound.peak_bytes


def test_a_matrix_product_state_and_its_gradient():
    def run(alpha):
        chain = js.brickwork(js.Poisson(alpha), 320, "open")
        found = js.evolve(chain, "X160", 150, method="mps", dtype="float32", observe=js.OTOC())
        return found["otoc"].sum(), found.errors

    program = build(jax.grad(run, has_aux=True), 0.6)
    chain = js.brickwork(js.Poisson(0.6), 320, "open")
    bound = js.plan(chain, "X160", 150, method="mps", dtype="float32", gradient=True)
    assert not faults(program) and program.peak <= bound.peak_bytes


def test_the_autotuner_is_off_where_its_states_would_not_fit():
    options = {"method": "dense", "devices": h100s(1)}
    plans = (js.plan(js.brickwork(js.Haar(), n), "X0", 2, **options) for n in (14, 16))
    assert [(plan.fits, plan.autotunes) for plan in plans] == [(True, True), (True, False)]


def test_front_gradient_and_sweep():
    point = point_function(
        js.Poisson, ["alpha"], {"v": js.butterfly_velocity, "D": js.diffusion_constant}, True
    )
    with jax.enable_x64(False):
        assert not faults(build(jax.grad(lambda a: js.butterfly_velocity(js.Poisson(a))), 0.6))
        assert not faults(build(jax.vmap(point), np.ones((256, 1))))


def test_monte_carlo():
    wiring = strings._wiring(js.brickwork(js.Haar(), 320), np.arange(320), 2**20)
    masks, state = (
        bits.thresholds(js.Haar().binary_transition()[None]),
        np.ones((320, 6250), np.uint32),
    )

    def run(seed, state):
        return bits.run_words(
            jax.random.key(seed), state, state[0], wiring, masks, jnp.array([50, 100]), 100
        )

    program = build(run, 0, state)
    assert not faults(program) and program.peak < 2**30
