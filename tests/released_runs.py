"""The runs whose results and checkpoints release 0.2.0 wrote to `files/format2`."""

import jaxspread as js

SAVED_STEPS = 2


def runs():
    """By name: the circuit, the start, and the other arguments of `evolve`."""
    gates, noise = js.Poisson(0.6), js.Depolarizing(0.05)
    ring, chain = js.brickwork(gates, 4), js.brickwork(gates, 6, "open")
    noisy, zeros = js.brickwork(gates, 4, noise=noise), js.ProductState("0")
    charged = js.brickwork(js.ChargeConserving(), 8, "open")
    erased = js.brickwork(js.Haar(), 4, noise=js.Depolarizing(0.7499))
    return {
        "dense": (ring, "X1", {"method": "dense"}),
        "compact": (ring, {"X1": 0.6, "Z2 Z3": 0.8}, {}),
        "binary": (chain, "X3", {"method": "binary"}),
        "exponent": (erased, "XXXX", {"dtype": "float32"}),
        "cross-terms": (js.brickwork(js.ChargeConserving(), 4), "X1", {}),
        "state": (noisy, zeros, {}),
        "shards": (js.brickwork(gates, 8), "X4", {"devices": 2}),
        "numbered-from-1": (js.from_coupling_map(gates, [(1, 2), (2, 3)]), "X1", {}),
        "sycamore": (js.sycamore(js.Haar()), "X0", {}),
        "mps": (chain, "X3", {"method": "mps", "bond": 8}),
        "mps-state": (noisy, zeros, {"method": "mps", "bond": 8}),
        "mps-cross-terms": (charged, "X4", {"method": "mps"}),
    }
