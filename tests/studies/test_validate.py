import json

import pytest
from cases import assert_close

import jaxspread as js

QUICK = {"order": 8, "long_sites": 16}


def test_the_theory_holds_for_poisson_gates():
    report = js.validate(js.Poisson(0.6), 10, **QUICK)
    data = json.loads(report.to_json())
    assert data["warnings"] == [] and data["relaxation"]["bound_held"] == [True] * 10
    assert_close(
        [data["relaxation"]["factor"], data["relaxation"]["bound_factor"]], [0.1654, 0.19596], 1e-4
    )
    assert_close(data["dense_wall"]["excess"], data["front"]["wall"]["excess"][:3], 1e-4)
    assert_close(data["long_run"]["velocity"], 0.416985, 1e-4)
    assert_close(data["front"]["velocity_gradient"]["alpha"], -0.9636147, 1e-6)
    errors = data["otoc_error"]
    assert errors["binary"] < 1e-12 < errors["with_delta"] < errors["without_delta"] / 3
    far = data["far_run"]
    misses = abs(report["far_otoc_forms"] - report["far_otoc"][:, far["sites"] // 2 + 60])
    assert_close(list(far["forms"].values()), misses.max(1))
    printed = " ".join(f"{miss:.1e}" for miss in misses.max(1))
    assert printed == "3.0e-03 1.7e-04 1.4e-05 1.7e-03 3.5e-02"
    assert abs(far["velocity"] - 0.41698533727) < far["velocity_error"] < 1e-6
    assert abs(far["diffusion"] - 0.57422629532) < far["diffusion_error"] < 1e-5
    assert_close(far["excess"][:4], [1.189424e-2, 3.901148e-3, 2.220648e-3, 8.52729e-4], 1e-8)
    assert js.plot.validation(report)[3].get_title() == "OTOC at distance 60"
    assert "0.1959" in repr(report) and "<table>" in report._repr_html_()


def test_the_binary_form_fails_for_a_pauli_twirl():
    report = js.validate(js.PauliTwirl(js.gates.CNOT), 8)
    assert report["front"] is None and report["otoc_error"]["binary"] > 0.5
    assert "fails" in repr(report) and "does not apply" in repr(report)


def test_warnings():
    with pytest.warns(js.AccuracyWarning) as caught:
        report = js.validate(js.Poisson(0.1), 4, order=2, long_sites=0, dtype="float32")
    assert [str(warning.message) for warning in caught] == report.warnings
    assert all(words in repr(report) for words in ("too short", "rounding floor of float32"))


def test_the_trivial_circuit_gives_valid_json():
    with pytest.warns(js.AccuracyWarning, match="never grow"):
        report = js.validate(js.Poisson(1.0), 8, order=2, long_sites=0)
    assert json.loads(report.to_json())["front"]["relaxation_time"] == "inf"
