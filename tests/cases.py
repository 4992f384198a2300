"""Inputs that several test files use."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import reference
from hypothesis import settings
from scipy.stats import unitary_group

import jaxspread as js

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)

# At q = 3 this spectrum makes A1 strongly complex.
COMPLEX_PHASES = [0, 0, 0, 0, 0, 0, 1.9, 1.9, 2.1]

# Weight circulates from IX to XI to XX and back, so the two fronts differ.
LOPSIDED = np.array([[1, 0, 0, 0], [0, 0.4, 0.5, 0.1], [0, 0.0, 0.2, 0.8], [0, 0.2, 0.1, 0.7]])


def unitary(q, seed=0):
    return unitary_group.rvs(q * q, random_state=seed)


def everything():
    return [
        js.OTOC("Z"),
        js.Occupation(),
        js.BinaryDistance(),
        js.RightEnd(),
        js.LeftEnd(),
        js.SizeDistribution(),
        js.TotalWeight(),
    ]


def assert_close(actual, expected, tol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol, equal_nan=False)


def assert_same_records(run, other, tol=1e-12):
    assert list(run) == list(other)
    for name in run:
        np.testing.assert_allclose(
            run[name], other[name], rtol=0, atol=tol, err_msg=name, equal_nan=False
        )


def start_python(code, *arguments, x64=True):
    head = (
        "import sys, os, jax, numpy as np, jaxspread as "
        f"js\njax.config.update('jax_enable_x64', {x64})\n"
    )
    command = [sys.executable, "-c", head + code, *map(str, arguments)]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    )


def run_python(code, *arguments, status=0, x64=True):
    with start_python(code, *arguments, x64=x64) as process:
        output = process.communicate(timeout=600)[0]
    assert process.returncode == status, output
    return output


@contextlib.contextmanager
def compilations():
    """A list that gets the name of each program that XLA compiles."""
    names = []

    def note(event, seconds, fun_name=None, **_):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def drawn_layers(circuit, steps, samples, seed=0):
    """For each layer, a stack of sampled unitaries on all the sites."""
    keys, drawn = np.random.default_rng(seed), {}
    count = samples * steps * max(map(len, circuit.bonds))
    for index, gates in enumerate(circuit.ensembles):
        stack = np.asarray(gates.sample(jax.random.key(keys.integers(2**31)), count))
        drawn[index] = iter(stack.reshape(-1, samples, *stack.shape[1:]))
    for time in range(steps):
        whole = np.eye(circuit.q**circuit.sites)[None]
        for index, *sites in circuit.bonds[time % circuit.period]:
            whole = whole @ reference.embed(next(drawn[index]), sites, circuit.sites, circuit.q)
        yield whole


def sampled_weights(circuit, operator, steps, samples):
    """The weights of real circuits, one row for each, by conjugating a matrix."""
    basis = reference.strings(circuit.q, circuit.sites)
    operator = operator[None] / np.sqrt((abs(operator) ** 2).sum() / len(operator))
    for layer in drawn_layers(circuit, steps, samples):
        operator = layer.conj().mT @ operator @ layer
    overlaps = operator.reshape(len(operator), -1) @ basis.conj().reshape(len(basis), -1).T
    return abs(overlaps / basis.shape[1]) ** 2
