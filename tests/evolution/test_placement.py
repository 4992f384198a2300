"""Where work runs beside a card. One CPU device stands in for the card, another for the host."""

import jax
import numpy as np
import pytest
import reference
from cases import assert_close, assert_same_records

import jaxspread as js
from jaxspread import devices, memory
from jaxspread.cli import cards
from jaxspread.kernels.backend import Backend
from jaxspread.methods.exact import fusion, method, start

RING = js.brickwork(js.Poisson(0.6), 12)


@pytest.fixture
def card_and_host(monkeypatch):
    card, host = jax.devices()[:2]
    choose = Backend.choose

    def as_if(kernel="auto", chosen=None):
        on_card = (chosen or [devices.default_device()]) == [card]
        return Backend(None, None, "gpu", "Tesla T4") if on_card else choose(kernel, chosen)

    monkeypatch.setattr(devices, "_host_beside_card", lambda: host)
    monkeypatch.setattr(Backend, "choose", staticmethod(as_if))
    return card, host


SMALL_WORK = {
    "exact": lambda: js.evolve(RING, "X4", 6)["otoc"],
    "mps": lambda: js.evolve(RING, "X4", 2, method="mps", bond=8)["otoc"],
    "pairings": lambda: js.evolve(js.all_to_all(js.Haar(), 9), "X4", 2)["total_weight"],
    "front": lambda: js.diffusion_constant(js.Poisson(0.6), 4),
    "wall": lambda: js.domain_wall(js.Poisson(0.6), 4).excess,
}


@pytest.mark.parametrize("work", SMALL_WORK.values(), ids=SMALL_WORK)
def test_small_work_goes_to_the_host_unless_a_device_is_named(work, card_and_host):
    card, host = card_and_host
    found = work()
    assert found.devices() == {host}
    assert (found + jax.device_put(1.0, card)).devices() == {card}
    with jax.default_device(card):
        assert work().devices() == {card}
        assert_close(work(), found, 1e-9)


def test_a_gradient_on_the_host_comes_back_to_the_card(card_and_host):
    def otoc(alpha):
        run = js.evolve(js.brickwork(js.Poisson(alpha), 8), "X4", 4)
        assert run.kernel == "native"
        return run["otoc"][-1, 6] + js.diffusion_constant(js.Poisson(alpha), 2)

    card = card_and_host[0]
    slope = jax.grad(lambda a: otoc(a) * a)(jax.device_put(0.6, card))
    assert slope.devices() == {card}
    assert_close(slope, reference.slope(lambda a: otoc(a) * a, 0.6), 1e-8)


@pytest.mark.parametrize("noise", [None, js.Depolarizing(0.02)])
@pytest.mark.parametrize("site", [0, 9])
def test_a_large_run_begins_on_the_host_and_ends_on_the_card(
    noise, site, card_and_host, monkeypatch, tmp_path
):
    ring, (card, host) = js.brickwork(js.Poisson(0.6), 12, noise=noise), card_and_host
    expected = js.evolve(ring, f"X{site}", 20, every=3)
    monkeypatch.setattr(method, "_SHORT_WORK", 1000)
    monkeypatch.setattr(start, "SMALL", 64)
    monkeypatch.setitem(fusion._FUSED_ENTRIES, "other", 1000)
    assert [stage.stop for stage in js.plan(ring, f"X{site}", 20).stages] == [2, 20]
    js.evolve(ring, f"X{site}", 1, every=3, checkpoint=tmp_path, devices=[card])
    for options in ({}, {"checkpoint": tmp_path}):
        run = js.evolve(ring, f"X{site}", 20, every=3, **options)
        assert run.kernel == "xla" and run.weights.values.devices() == {card}
        assert_same_records(run, expected)
    for query in (js.Weights.right_end, js.Weights.to_dense, lambda w: w["X0 Z9"]):
        assert_close(query(run.weights), query(expected.weights))
    small = js.evolve(ring, f"X{site}", 1).weights
    assert small.values.devices() == {host} and js.plan(ring, small, 19).kernel == "xla"
    assert_close(js.evolve(ring, run.weights, 1)["otoc"][0], expected["otoc"][-1])


def test_the_limit_leaves_out_what_the_card_holds():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 1000, "bytes_in_use": 300}

    assert memory.memory_limit(Card()) == 700


@pytest.mark.parametrize(
    ("card", "rows"), [("Tesla T4", 16), ("NVIDIA RTX A1000", 16), ("NVIDIA A100-SXM4-40GB", 64)]
)
def test_a_block_suits_the_card(card, rows):
    assert (devices.block_rows(card, np.float64), devices.block_rows(card, np.float32)) == (
        rows,
        64,
    )


@pytest.mark.parametrize(
    ("variables", "plugins", "cause"),
    [
        ({"JAX_PLATFORMS": "cpu"}, {}, "JAX_PLATFORMS"),
        ({"CUDA_VISIBLE_DEVICES": ""}, {}, "CUDA_VISIBLE_DEVICES"),
        ({}, {}, "no CUDA plugin"),
        ({}, {"jax-cuda12-plugin": "0.4.1"}, "is 0.4.1, but jaxlib is"),
    ],
)
def test_info_says_why_a_card_is_not_used(variables, plugins, cause, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(cards, "_cards", lambda: ["Tesla T4, 550.54"])
    monkeypatch.setattr(cards, "_plugins", lambda: plugins)
    assert cause in cards.why_no_card()
