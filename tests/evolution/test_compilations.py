"""What must not compile again. Nothing here is timed."""

import jax
import numpy as np
import pytest
from cases import assert_close, compilations, everything

import jaxspread as js

GATES = js.Poisson(0.6)
RING = js.brickwork(GATES, 10)


def test_the_counter_counts():
    with compilations() as names:
        jax.jit(lambda x: x + 1.234)(1.0)
    assert len(names) == 1


def test_other_depths_sites_letters_and_values():
    js.evolve(RING, "X4", 3, observe=everything())
    with compilations() as names:
        for operator, steps in (("X4", 30), ("Z0", 1), ("Y9 X2", 7), ({"X1": 1, "Z5": 2j}, 0)):
            js.evolve(js.brickwork(js.Poisson(0.3), 10), operator, steps, observe=everything())
    assert names == []


RUNS = {
    "xla": lambda steps: js.evolve(RING, "X4", steps, kernel="xla"),
    "own observable": lambda steps: js.evolve(RING, "X4", steps, observe=js.Weights.right_end),
    "state": lambda steps: js.evolve(RING, js.ProductState("0"), steps),
    "mps": lambda steps: js.evolve(
        js.brickwork(js.Haar(), 60, "open"), "X30", steps, method="mps", bond=8
    ),
    "front_otoc": lambda steps: js.front_otoc(GATES, 5, 20 * steps),
    "sample_strings": lambda steps: js.sample_strings(RING, "X4", steps, 100, key=0),
    "all_to_all": lambda steps: js.evolve(js.all_to_all(GATES, 20), "X4", steps),
}


@pytest.mark.parametrize("name", RUNS)
def test_another_depth(name):
    RUNS[name](4)
    with compilations() as names:
        RUNS[name](3), RUNS[name](13)
    assert names == []


def disordered(alphas):
    rows = [
        [(js.Poisson(a), i, i + 1) for a, i in zip(row, range(t % 2, 7, 2), strict=False)]
        for t, row in enumerate(alphas)
    ]
    return js.Circuit(8, rows)


def test_disorder_compiles_one_program_whatever_its_length():
    for count in (5, 40):
        circuit = disordered(np.random.default_rng(0).random((count, 4)))
        with compilations() as names:
            js.evolve(circuit, "X4", count)
        assert len(names) == 1


def test_under_jit_the_layers_of_disorder_share_one_call():
    for count in (12, 24):
        circuit = disordered(np.random.default_rng(0).random((count, 4)))
        program = jax.jit(lambda c, n=count: js.evolve(c, "X4", n)["otoc"]).lower(circuit)
        assert program.as_text().count("@jaxspread_") == 1
    assert_close(program.compile()(circuit), js.evolve(circuit, "X4", count)["otoc"])


def test_the_front_compiles_only_its_gates():
    js.butterfly_velocity(GATES)
    with compilations() as names:
        js.domain_wall(GATES, 6).width(), js.front_transport(js.Poisson(0.2), 4)
    assert names == []


def test_the_xla_kernel_takes_any_site_letter_and_gate_with_a_few_programs():
    for site in range(10):
        js.evolve(RING, f"X{site}", 2, kernel="xla")
    with compilations() as names:
        for k in range(10):
            js.evolve(
                js.brickwork(js.Poisson(k / 10), 10), "XYZ"[k % 3] + str(k), 3 * k + 1, kernel="xla"
            )
    assert names == []


@pytest.mark.parametrize("options", [{}, {"kernel": "xla"}, {"observe": js.RightEnd()}])
def test_a_gradient_of_another_depth_compiles_no_layer(options):
    def slope(steps):
        def total(alpha):
            run = js.evolve(js.brickwork(js.Poisson(alpha), 10), "X4", steps, **options)
            return sum(record.sum() for record in run.records.values())

        return jax.grad(total)(0.6)

    jax.clear_caches()
    with compilations() as first:
        slope(30)
    assert any("repeat" in name for name in first)
    with compilations() as names:
        slope(3), slope(57)
    assert not [name for name in names if "repeat" in name or "entries" in name]


def test_under_jit_a_gradients_program_does_not_grow_with_the_depth():
    def operations(steps):
        slope = jax.grad(
            lambda a: js.evolve(js.brickwork(js.Poisson(a), 10), "X4", steps)["otoc"].sum()
        )
        return jax.jit(slope).lower(0.6).as_text().count("stablehlo.")

    assert operations(2001) <= operations(201) <= 1.2 * operations(20)
