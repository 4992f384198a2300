"""Seeded random cases on which the stated errors are set beside the true ones.

``python tests/audit.py 400`` prints the figures of the manual. `test_audit.py` runs a few cases.
"""

import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
from cases import unitary

import jaxspread as js


class Finding(NamedTuple):
    """One result: its true errors over the stated ones, for all values and for those that are well
    above their error; whether it warned; and whether it was fine."""

    misses: np.ndarray
    resolved: np.ndarray
    warned: bool
    fine: bool


def watched(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(warning.message) for warning in caught)


def ratio(miss, error):
    return np.where(miss > 1e-300, miss / np.maximum(error, 1e-300), 0).ravel()


def random_gates(random):
    theta, phi = random.uniform(0.3, 1.3), random.uniform(0, 3)
    return [
        lambda: js.Haar(),
        lambda: js.Poisson(random.uniform(0.2, 0.97)),
        lambda: js.LocalTwirl(js.gates.fsim(theta, phi)),
        lambda: js.LocalTwirl(js.gates.fsim(theta / 6, phi / 6)),
        lambda: js.LocalTwirl(js.gates.fsim(1.3 + theta / 6, 2.6 + phi / 6)),
        lambda: js.PauliTwirl(js.gates.fsim(theta, phi)),
        lambda: js.PauliTwirl(unitary(2, int(random.integers(100)))),
        lambda: js.Orthogonal(),
    ][random.integers(8)]()


def random_case(random):
    gates, rate = random_gates(random), 10 ** random.uniform(-2.7, -1)
    sites = 12 if gates.keeps_binary else 8
    uneven = rate * random.random(sites) * 2
    noises = [None, js.Depolarizing(rate), js.Depolarizing(uneven)]
    noises += [js.Depolarizing(rate * (np.arange(sites) > 2))]
    noises += [js.PauliChannel([0, 0, rate])] * (not gates.keeps_binary)
    boundary = ["open", "open", "periodic"][random.integers(3)]
    circuit = js.brickwork(gates, sites, boundary, noise=noises[random.integers(len(noises))])
    starts = ["X4", f"Z{sites - 1}", {"X1 Z2": 1, "Y6": 0.01}, js.ProductState("0")]
    return circuit, starts[random.integers(4)], int(random.choice([3, 6, 12, 30, 80]))


def observables(start):
    if isinstance(start, js.ProductState):
        return [js.Purity(range(4)), js.Collision(), js.XEB(), js.MeanSquare("Z3 Z4")]
    plain = [js.OTOC(), js.Occupation(), js.RightEnd(), js.LeftEnd(), js.SizeDistribution()]
    return [js.TotalWeight(), *plain, *map(js.Normalized, plain)]


def sampling(seed):
    circuit, start, steps = random_case(np.random.default_rng(seed))
    state = isinstance(start, js.ProductState)
    observe = [js.TotalWeight(), js.SizeDistribution()] if state else observables(start)
    exact = js.evolve(circuit, start, steps, observe=observe)
    found, message = watched(
        lambda: js.sample_strings(circuit, start, steps, key=seed, probe=None if state else "Z")
    )
    misses, resolved, times = [], [], [steps // 2, steps]
    for name in exact:
        true, error = np.asarray(exact[name])[times], found.errors[name][times]
        misses.append(
            ratio(np.maximum(abs(found[name][times] - true) - 1e-12 * true.max(), 0), error)
        )
        resolved.append(misses[-1][((true > 10 * error) & (error > 1e-9 * true)).ravel()])
    misses = np.concatenate(misses)
    return [Finding(misses, np.concatenate(resolved), bool(message), misses.max() < 4)]


def truncation(seed):
    random = np.random.default_rng(seed)
    circuit, start, steps = random_case(random)
    exact = js.evolve(circuit, start, steps, observe=(observe := observables(start)))
    bond = int(random.choice([8, 16] if circuit.sites == 12 else [16, 32]))
    found, message = watched(
        lambda: js.evolve(circuit, start, steps, method="mps", bond=bond, observe=observe)
    )
    findings = []
    for name in exact:
        true = np.asarray(exact[name]).reshape(steps + 1, -1)
        miss = abs(found[name].reshape(true.shape) - true).max(1)
        stated = np.asarray(found.errors[name]).reshape(true.shape).max(1)
        least = 1 if "normalized" in name else exact.records.get("total_weight", 0)
        fine = (miss <= 1e-4 * np.maximum(abs(true).max(1), least)).all()
        misses = ratio(np.asarray(miss), stated)
        findings.append(Finding(misses, misses, repr(name) in message, bool(fine)))
    return findings


def front(seed):
    random = np.random.default_rng(seed)
    parts = [random_gates(random), js.LocalTwirl(js.gates.SWAP), js.Poisson(1.0)]
    while not parts[0].keeps_binary:
        parts[0] = random_gates(random)
    gates = js.Mixture(parts, random.dirichlet([1, 0.3, 0.3]) * 0.98 + [0.02, 0, 0])
    found, message = watched(lambda: js.front_transport(gates, 8))
    limit, _ = watched(lambda: js.front_transport(gates, 16))
    miss = abs(np.array(found[:2]) - np.array(limit[:2]))
    misses = ratio(np.maximum(miss - 1e-12, 0), np.array(found[2:]))
    return [Finding(misses, misses, bool(message), miss[0] < 1e-3 * limit.velocity)]


def figures(method, seeds):
    findings = []
    for count, seed in enumerate(seeds):
        findings += method(seed)
        if count % 40 == 39:
            jax.clear_caches()
    quiet = [x for x in findings if not x.warned]
    misses, resolved = (np.concatenate([x[k] for x in quiet]) for k in (0, 1))
    return {
        "results": len(findings),
        "warned": 1 - len(quiet) / len(findings),
        "unwarned values": len(misses),
        "within 1": (resolved <= 1).mean(),
        "within 2": (resolved <= 2).mean(),
        "beyond 4": (misses > 4).mean(),
        "worst": misses.max(),
        "fine but warned": np.mean([x.warned for x in findings if x.fine]),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or ("sampling", "truncation", "front"):
        found = figures(globals()[name], range(int(sys.argv[1])))
        print(name, *(f"{key}: {value:.6g}" for key, value in found.items()), sep="\n  ")
