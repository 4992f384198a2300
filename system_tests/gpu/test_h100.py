"""Compiles for an H100 with no GPU present, and reads what comes out."""

import functools
import itertools
import json
import math
import re
import subprocess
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
from jaxspread.methods.sampling import setup, walk
from jaxspread.starts.terms import Operator
from jaxspread.studies.sweep import point_function

ROOT = Path(__file__).parents[2]
CONFIG = (ROOT / "benchmarks" / "h100.txtpb").read_text()
H100_BYTES = 84_942_979_072
H100_BALANCE = 67 / 3.35  # TFLOPS over TB/s, from NVIDIA's data sheet for the SXM card.
ARRAY = re.compile(r"\b[a-z]+[0-9]+\[([0-9,]+)\]")
FREE = ("parameter", "bitcast", "tuple", "get-tuple-element", "opt-barrier", "while")
STEPS, SPAN = 48, 24  # Two turns of a fused loop.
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


def loop_operations(program, entries):
    """In the layer loop: the operations that write a state, and those that only read."""

    def large(shapes):
        return any(math.prod(map(int, x.split(","))) >= entries for x in ARRAY.findall(shapes))

    def count(body):
        lines = re.findall(r"(?m)^\s*(?:ROOT )?(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)", body)
        states = {name for name, shapes, _, _ in lines if large(shapes)}
        costly = [
            (name, re.findall(r"%[\w.-]+", x)) for name, _, kind, x in lines if kind not in FREE
        ]
        reads = sum(name not in states and not states.isdisjoint(x) for name, x in costly)
        return sum(name in states for name, _ in costly), reads

    names = re.findall(r"body=(%[\w.-]+)", program.hlo)
    return max(count(program.hlo.split(f"\n{name} (")[1].split("\n}")[0]) for name in names)


def forward(sites, dtype, method, observe, count=1, boundary="periodic", noise=None, site=None):
    def arguments(alpha):
        circuit = js.brickwork(js.Poisson(alpha), sites, boundary, noise=noise)
        return circuit, f"X{sites // 2 if site is None else site}", STEPS

    options = {"method": method, "observe": observe, "dtype": dtype, "devices": h100s(count)}

    def run(alpha):
        result = js.evolve(*arguments(alpha), **options)
        return result.records, result.weights.values

    return build(run, 0.6, count=count), js.plan(*arguments(0.6), **options, jit=True)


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
    writes, reads = loop_operations(program, plan.entries)
    layers = SPAN if plan.fused_passes else 2 * (1 + sum(plan.passes) % 2)
    print(
        f"\n{method} L={sites} {dtype} {boundary}: {writes / layers:.2f} passes and "
        f"{reads / layers:.2f} reads a layer, peak {program.peak / plan.state_bytes:.3f} states"
    )
    assert not faults(program)
    assert 1 <= writes / layers <= (8 if noise else 5 if method == "dense" else 2.5)
    assert 1 <= reads <= writes
    assert program.peak <= min(2.1 * plan.state_bytes, plan.peak_bytes)
    # Each product takes 2 k operations for an entry that it reads and writes, where k is its rows.
    products = [line for line in program.hlo.splitlines() if "__cublas" in line or " dot(" in line]
    shapes = [list(map(int, x.split(","))) for line in products for x in ARRAY.findall(line)[:1]]
    rows = [min(shape[-2:]) for shape in shapes if math.prod(shape) == plan.entries]
    assert rows and max(rows) / plan.dtype.itemsize < H100_BALANCE


@pytest.mark.parametrize(("method", "sites"), [("dense", 16), ("compact", 30)])
def test_observables(method, sites):
    program, plan = forward(sites, "float32", method, [*OBSERVABLES, js.BinaryDistance()])
    print(f"\n{method} with every observable: peak {program.peak / plan.state_bytes:.3f} states")
    assert not faults(program) and program.peak <= min(2.1 * plan.state_bytes, plan.peak_bytes)


@pytest.mark.parametrize(("observe", "per_layer"), [(OBSERVABLES, 2), ([js.OTOC()], 0.25)])
def test_eight_devices(observe, per_layer):
    program, plan = forward(30, "float32", "compact", observe, count=8)
    # The nested loops over layers. Those within each device only build the blocks' matrices.
    outer = "\n".join(line for line in program.hlo.splitlines() if "shard_map/" not in line)
    turns = re.findall(r'known_trip_count":\{"n":"([0-9]+)"', outer)
    most = per_layer * (SPAN if plan.fused_passes else STEPS // math.prod(map(int, turns)))
    exchanges = len(re.findall(r" all-to-all(?:-start)?\(", program.hlo))
    print(
        f"\nsharded: {exchanges} exchanges, peak {program.peak / plan.state_bytes * 8:.3f} shards"
    )
    assert not faults(program) and 1 <= exchanges <= most
    assert program.peak <= min(plan.state_bytes / 2, plan.peak_bytes)


def test_plain_runs_share_a_few_programs():
    output = subprocess.check_output([sys.executable, "-P", ROOT / "benchmarks" / "absent_card.py"])
    runs = json.loads(output)
    print("\n", runs)
    assert runs["first"]["programs"] <= 5 and runs["first"]["calls a layer"] <= 2.33
    assert [run["programs"] for name, run in runs.items() if name != "first"] == [0] * 4


@pytest.mark.parametrize("seed", range(10))
def test_the_plan_bounds_the_peak_of_a_random_run(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def mixed(share):
        return js.Mixture([js.Orthogonal(), js.Haar()], [share, 1 - share])

    gates, sites = pick((js.Poisson, 26), (js.Poisson, 26), (mixed, 16))
    noise, state = pick(None, js.Depolarizing(0.01)), seed % 4 == 3
    lattice = pick(
        lambda x: js.brickwork(x, sites, noise=noise),
        lambda x: js.brickwork(x, sites, "open", noise=noise),
        lambda x: js.grid(x, (2, sites // 2), noise=noise),
    )
    pool = [js.Purity(range(9)), js.Purity()] if state else [*OBSERVABLES, js.BinaryDistance()]
    observe = {str(k): pick(*pool) for k in range(2)}
    start, steps = js.ProductState("0") if state else "X5", pick(27, 40)
    options = {"observe": observe, "dtype": pick("float32", "float64"), "every": pick(1, 1, 5)}
    options["devices"], gradient = h100s(1), seed % 5 == 4

    def run(alpha):
        result = js.evolve(lattice(gates(alpha)), start, steps, **options)
        return result["0"].sum(), (result.records, None if gradient else result.weights)

    program = build(jax.grad(run, has_aux=True) if gradient else run, 0.6)
    plan = js.plan(lattice(gates(0.6)), start, steps, gradient=gradient, jit=True, **options)
    print(f"\n{program.peak / plan.state_bytes:.2f} of {plan.peak_bytes / plan.state_bytes:.2f}")
    assert not faults(program) and program.peak <= plan.peak_bytes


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
    chip, start = (
        js.sycamore(js.Orthogonal(), js.Depolarizing(0.01)),
        Operator(np.ones(1), (((26, 1),),), 53, 2),
    )
    tables = walk.padded(setup.set_up(chip, start, 40, js.OTOC("Z3 Z4")).walk)

    def run(seed, state, counts):
        state, gains = walk.step(tables, state, jax.random.key(seed), seed, 4, False)
        return walk.tally(tables.phases, state, counts, 4), gains

    program = build(run, 1, np.ones((53, 100_000), np.uint8), np.ones(100_000, np.int32))
    assert not faults(program) and program.peak < 2**30


def test_states_and_cross_terms():
    def run(angle):
        gates = js.PhaseTwirl(js.gates.fsim(angle, 0.5))
        circuit = js.brickwork(gates, 8, noise=js.Depolarizing(0.01))
        return js.evolve(circuit, js.ProductState("0"), 8, devices=h100s(1)).records

    with jax.enable_x64(False):
        assert not faults(build(run, 0.6))
