import jax
import jax.numpy as jnp
import pytest

import jaxspread as js


def ring(sites, alpha=0.6):
    return js.brickwork(js.Poisson(alpha), sites)


@pytest.mark.parametrize(
    ("sites", "size"), [(20, "8 TiB"), (64, r"2\^131 bytes"), (2048, r"2\^4099 bytes")]
)
def test_too_large_says_what_it_needs_and_what_fits(sites, size):
    with pytest.raises(MemoryError, match=f"{size}.*sites would fit.*method='compact' needs"):
        js.evolve(ring(sites), "X0", 5, method="dense")
    assert not js.plan(ring(sites), "X0", 5, method="dense").fits


def test_a_huge_light_cone_is_refused():
    with pytest.raises(MemoryError, match="light cone"):
        js.evolve(ring(2048), "X0", 10**5)


def test_gradients_and_batches_are_counted(monkeypatch):
    def total(alpha):
        return js.evolve(ring(14, alpha), "X0", 30)["otoc"].sum()

    monkeypatch.setenv("JAXSPREAD_MEMORY_LIMIT", str(2 * js.plan(ring(14), "X0", 30).peak_bytes))
    assert total(0.6) > 0
    with pytest.raises(MemoryError, match="gradient"):
        jax.grad(total)(0.6)
    with pytest.raises(MemoryError, match="batch of 50"):
        jax.vmap(total)(jnp.linspace(0, 1, 50))


def compiled_bytes(function):
    usage = jax.jit(function).lower(0.6).compile().memory_analysis()
    return usage.temp_size_in_bytes + usage.output_size_in_bytes


@pytest.mark.parametrize("kernel", ["native", "xla"])
@pytest.mark.parametrize(
    "observe",
    [[js.OTOC(), js.RightEnd(), js.LeftEnd(), js.SizeDistribution()], [js.BinaryDistance()]],
)
def test_the_plan_bounds_the_compiled_program(kernel, observe):
    options = {"method": "dense", "kernel": kernel, "observe": observe}
    used = compiled_bytes(lambda a: js.evolve(ring(12, a), "X6", 4, **options).records)
    assert used <= js.plan(ring(12), "X6", 4, **options).peak_bytes


def test_a_gradient_stores_about_the_root_of_the_depth():
    used = {
        steps: compiled_bytes(
            jax.grad(lambda a, n=steps: js.evolve(ring(18, a), "X9", n)["otoc"].sum())
        )
        for steps in (200, 3200)
    }
    assert used[3200] <= 4 * used[200]
    for steps, size in used.items():
        assert size <= js.plan(ring(18), "X9", steps, gradient=True).peak_bytes


def test_noise_costs_no_pass():
    for kernel in ("native", "xla"):
        for boundary in ("open", "periodic"):
            quiet, noisy = (
                js.plan(
                    js.brickwork(js.Haar(), 12, boundary, noise=noise),
                    "X0",
                    2,
                    method="dense",
                    kernel=kernel,
                )
                for noise in (None, js.Depolarizing(0.1))
            )
            assert quiet.passes == noisy.passes
