import numpy as np
import pytest
import stim
from cases import assert_close, unitary

import jaxspread as js
from jaxspread.kernels import native

ROOT_ISWAP = js.LocalTwirl(js.gates.SQRT_ISWAP)
HADAMARD = np.array([[1, 1], [1, -1]]) / 2**0.5
SUM = {"X3": 0.6, "Z1 Y2": 0.8}
CASES = {
    "grid": (js.grid(ROOT_ISWAP, (3, 4), noise=js.Depolarizing(0.03)), SUM, "Z"),
    "dephased": (
        js.brickwork(js.PauliTwirl(unitary(2)), 6, noise=js.PauliChannel([0, 0.01, 0.05])),
        SUM,
        "X",
    ),
    "real": (js.brickwork(js.Orthogonal(), 8), SUM, "Y3 Z4"),
    "qutrits": (
        js.brickwork(js.Poisson(0.8, 3), 6, noise=js.Depolarizing(np.linspace(0, 0.1, 6))),
        "X3",
        "X2 Z3",
    ),
    "one site": (
        js.Circuit(4, [[(HADAMARD, 3), (js.Poisson(0.8), 2, 1)], [(js.CSE(), 3, 0)]]),
        SUM,
        "Z",
    ),
    "state": (
        js.brickwork(js.PauliTwirl(unitary(2)), 4, noise=js.Depolarizing(0.02)),
        js.ProductState("0+r?"),
        None,
    ),
    "random pairs": (js.all_to_all(js.Poisson(0.5), 9, js.Depolarizing(0.02)), "X3", None),
}


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        *((name, "native") for name in CASES),
        *((name, "xla") for name in ("qutrits", "one site", "random pairs")),
    ],
)
def test_against_exact_runs(name, kernel, monkeypatch):
    circuit, start, probe = CASES[name]
    observe = [js.TotalWeight(), js.SizeDistribution(), js.Normalized(js.SizeDistribution())]
    exact = js.evolve(
        circuit,
        start,
        6,
        observe=observe + ([js.OTOC(probe), js.RightEnd(), js.LeftEnd()] if probe else []),
    )
    if kernel == "xla":
        monkeypatch.setattr(native, "instruction_sets", tuple)
    found = js.sample_strings(circuit, start, 6, 64_000, key=0, probe=probe)
    for key in exact:
        rounding = 1e-12 * np.max(exact[key])
        assert (abs(found[key] - exact[key]) <= 5 * found.errors[key] + rounding).all(), key


def test_two_sigma_covers_95_percent():
    circuit = js.grid(ROOT_ISWAP, (3, 4), noise=js.Depolarizing(0.03))
    exact = js.evolve(circuit, "X5", 16)
    runs = [js.sample_strings(circuit, "X5", 16, 8000, key=seed) for seed in range(120)]
    for name in ("total_weight", "otoc", "otoc_normalized"):
        truth = np.asarray(exact[name])[8:]
        covered = np.mean([abs(run[name][8:] - truth) <= 2 * run.errors[name][8:] for run in runs])
        assert 0.91 < covered < 0.98, name


def test_the_echo_of_sycamore_is_good_to_3_percent():
    chip = js.sycamore(ROOT_ISWAP, js.Depolarizing(0.01))
    runs = [js.sample_strings(chip, "X26", 40, 100_000, key=seed) for seed in range(8)]
    echoes = [run.total_weight[-1] for run in runs]
    assert np.std(echoes) < 0.03 * np.mean(echoes) > max(run.total_weight_error[-1] for run in runs)


def test_against_stims_clifford_circuits_on_53_qubits():
    chip, random = js.sycamore(js.Haar(), js.Depolarizing(0.002)), np.random.default_rng(0)
    cliffords, rows = list(stim.Tableau.iter_all(2, unsigned=True)), []
    for _ in range(1500):
        string, weight = stim.PauliString({26: "X", 52: "I"}), 1.0
        for layer in chip.bonds:
            for _, *pair in layer:
                if string[pair[0]] or string[pair[1]]:
                    string = string.after(cliffords[random.integers(len(cliffords))], pair)
            weight *= (1 - 0.008 / 3) ** (2 * string.weight)
        rows.append(weight * np.append(2 * string.to_numpy()[0], 1))
    found = js.sample_strings(chip, "X26", 8, 100_000, key=0)
    ours, error = (np.append(x["otoc"][-1], x["total_weight"][-1]) for x in (found, found.errors))
    spread = np.sqrt(2 * ours / len(rows))  # No entry is above 2.
    assert (
        abs(np.mean(rows, 0) - ours)
        <= 4 * np.hypot(np.minimum(spread, np.std(rows, 0) / len(rows) ** 0.5 + 1e-3), error)
    ).all()


def test_too_few_samples_warn():
    with pytest.warns(js.AccuracyWarning, match="too few samples count"):
        js.sample_strings(js.sycamore(ROOT_ISWAP, js.Depolarizing(0.01)), "X26", 60, 300, key=0)


@pytest.mark.filterwarnings("ignore::jaxspread.AccuracyWarning")
def test_a_few_samples_have_no_bias():
    chain = js.brickwork(js.Haar(), 18, noise=js.Depolarizing(0.001))
    echoes = [js.sample_strings(chain, "X9", 12, 5, key=k).total_weight[-1] for k in range(30)]
    exact = js.evolve(chain, "X9", 12)["total_weight"][-1]
    assert abs(np.mean(echoes) - exact) < 4 * np.std(echoes) / len(echoes) ** 0.5 < exact


def test_it_prints_plots_saves_and_repeats(tmp_path):
    found = js.sample_strings(
        js.heavy_hex(ROOT_ISWAP, 1, 2, js.Depolarizing(0.01)), SUM, 6, 2000, key=7
    )
    found.save(tmp_path / "strings.nc")
    saved = js.load(tmp_path / "strings.nc")
    assert "echo = " in repr(found) and len(js.plot.snapshots(saved)) == 4
    assert js.plot.record(saved, "total_weight").collections and js.plot.otoc(found).lines
    assert_close(js.repeat(saved).otoc_normalized_error, saved["otoc_normalized_error"])


def test_a_refusal_for_size_names_a_way_that_works():
    chip = js.sycamore(js.PauliTwirl(unitary(2)), js.Depolarizing(0.01))
    with pytest.raises(MemoryError, match="sample_strings") as refusal:
        js.evolve(chip, "X26", 12)
    assert (
        "mps" not in str(refusal.value)
        and js.sample_strings(chip, "X26", 12, key=0).total_weight[-1] > 0
    )
    with pytest.raises(MemoryError, match="mps") as refusal:
        js.evolve(js.brickwork(js.ChargeConserving(), 30), "Z0", 30)
    assert "sample_strings" not in str(refusal.value)
