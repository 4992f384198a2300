import contextlib
import io
import json
import shlex

import numpy as np
import pytest
from cases import assert_close

import jaxspread as js
from jaxspread import cli
from jaxspread.cli import machine, runs


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert cli.main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    return command


def test_evolve(command, tmp_path):
    output = command(
        "evolve --lam 0.3 --q 3 --sites 5 --boundary open --steps 3 --operator 'x1^2' --out "
        "r.nc --plot r.png"
    )
    expected = js.evolve(js.brickwork(js.Brownian(0.3, 3), 5, "open"), "X1^2", 3)["otoc"]
    assert_close(js.load("r.nc")["otoc"], expected)
    assert f"{expected[-1, 2]:.4f}" in output.out and "float64" in output.out and output.err == ""
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_noisy_run_prints_both_otocs(command):
    raw, divided = command("evolve --sites 4 --steps 2 --noise 0.1").out.split("divided")
    run = js.evolve(js.brickwork(js.Poisson(0.6), 4, noise=js.Depolarizing(0.1)), "X2", 2)
    assert f"{run['otoc'][-1, 2]:.4f}" in raw
    assert f"{run['otoc'][-1, 2] / run['total_weight'][-1]:.4f}" in divided


def test_a_terminal_gets_a_progress_bar(command):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with contextlib.redirect_stderr(Terminal()) as terminal:
        command("evolve --sites 4 --steps 2")
    assert "layer" in terminal.getvalue()


def test_dry_run(command):
    output = command("evolve --sites 64 --steps 64 --dry-run").out
    assert all(word in output for word in ("compact", "does NOT fit", "passes"))


def test_front_with_a_rounded_gate_file(command):
    np.savetxt("gate.csv", js.gates.SQRT_ISWAP, fmt="%.4f", delimiter=",")
    output = command("front --gate gate.csv --order 10 --json")
    assert_close(json.loads(output.out)["butterfly_velocity"][-1], 0.3433452196219)
    assert "nearest unitary" in output.err


def test_validate_json(command):
    data = json.loads(
        command("validate --alpha 0.6 --sites 4 --order 2 --long-sites 0 --json --out v.csv").out
    )
    assert_close(data["front"]["butterfly_velocity"], [0.4170377196346, 0.4169861347985])
    assert any("too short" in note for note in data["warnings"])


def test_sweep_and_optimize(command):
    assert "0.4169861348" in command("sweep --alpha 0:0.6:3 --order 2 --out s.nc").out
    assert "different sweep" in command("sweep --alpha 0:0.6:4 --order 2 --out s.nc", 2).err
    found = json.loads(command("optimize --target 0.4169861347985 --order 2 --starts 1 --json").out)
    assert_close(found["parameters"]["alpha"], 0.6, 1e-8)


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        (
            "evolve --ensemble haar --state 0 --sites 8 --boundary open --steps 6 --noise 0.01 "
            "--plot a.png",
            "1.2168479",
        ),
        (
            "evolve --state -+ --sites 2 --steps 0 --mean-square 'X0 - X1' --observe cuts "
            "--plot a.png",
            " 4\n",
        ),
        ("evolve --ensemble haar --sites 4 --operator ZZZZ --steps 2 --observe shadow", "0.0528"),
        ("evolve --ensemble charge --sites 6 --operator X2 --steps 4 --observe charge", "0.5926"),
        ("evolve --ensemble haar --lattice all-to-all --sites 100 --steps 1 --plot a.png", "1.6"),
        ("sample --lattice sycamore --noise 0.01 --steps 4 --plot a.png --out a.nc", "echo = 0."),
        ("sample --lattice staircase --state 0 --sites 4 --out a.csv", "occupation"),
        ("front --ensemble orthogonal --det -1 --order 0", "0.63"),
        ("front --gate 'z-phases(0.7,1.9)' --twirl symplectic", "0.52082859"),
        ("sweep --first 0.7 --second 1.9", "0.4327711049"),
    ],
)
def test_states_lattices_and_symmetries(line, shown, command):
    assert shown in command(line).out


def test_info(command):
    assert "kernel: native" in command("info").out


def test_selftest_can_fail(command, monkeypatch):
    monkeypatch.setattr(
        machine, "_records", lambda make, method, dtype, kernel: np.array([len(kernel)])
    )
    monkeypatch.setattr(machine, "_gradients", lambda kernel: np.zeros(1))
    assert "FAILED" in command("selftest --quick", 1).out


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_has_examples_that_parse(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([name, "--help"])
    assert "Example" in capsys.readouterr().out
    examples = [
        line
        for line in cli.COMMANDS[name].__doc__.splitlines()
        if line.strip().startswith("jaxspread")
    ]
    assert {type(cli._parse(shlex.split(line)[1:])) for line in examples} == {cli.COMMANDS[name]}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("spread", "unknown command"),
        ("evolve --sites many", "--sites"),
        ("evolve --bogus", "--bogus"),
        ("evolve --alpha 1.2", "alpha"),
        ("evolve --alpha nan", "alpha"),
        ("evolve --lam -1", "not negative"),
        ("evolve --alpha 0.5 --lam 1", "different ensembles"),
        ("evolve --sites 7", "even"),
        ("evolve --operator X99", "out of range"),
        ("evolve --sites 64 --method dense", "would fit"),
        ("evolve --device tpu:3", "no device"),
        ("evolve --gate nothing.txt", "neither a file"),
        ("front --gate cnot --twirl pauli", "do not scramble"),
        ("front --order 3", "even"),
        ("sweep --alpha 0:2:3", "alpha"),
        ("sweep", "give --alpha"),
        ("evolve --lattice sycamore --steps 30", "sample_strings"),
        ("evolve --lattice sycamore --grid 2 2", "different lattices"),
        ("evolve --heavy-hex 1 1 --sites 5", "leave it out"),
        ("evolve --edges nothing.txt", "cannot read edges"),
        ("evolve --observe xeb", "means nothing for an operator"),
        ("evolve --state 0 --operator X1", "for operators"),
        ("evolve --gate iswap --twirl orthogonal", "not orthogonal"),
        ("sample --ensemble charge", "no Pauli symmetry"),
    ],
)
def test_an_error_is_one_line(line, cause, command):
    output = command(line, 2)
    assert cause in output.err and output.err.count("\n") == 1 and output.out == ""


@pytest.mark.parametrize(
    "flag", ["--out missing/r.nc", "--plot missing/r.png", "--out r.txt", "--plot r.nc"]
)
def test_a_bad_path_is_reported_before_the_run(flag, command, monkeypatch):
    monkeypatch.setattr(runs, "evolve", lambda *_, **__: pytest.fail("the run began"))
    assert "cannot" in command(f"evolve {flag}", 2).err
