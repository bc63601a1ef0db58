"""A user's own transformations of the pricer, which must not notice the native kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxstein as js
from benchmarks.domain import random_models
from jaxstein.native.fourier_sum import fourier_sum
from tests.helpers import INDEX, assert_close, in_jax_alone, ravelled

STRIKE, NUS = np.array([0.8, 1.0, 1.1]), np.array([0.2, 0.3, 0.4, 0.5])
SMALL = js.Determinant(js.Legendre(4))


def vols(nu):
    return js.implied_vol(INDEX.replace(nu=nu), STRIKE, 0.5, method=SMALL).sum()


with_slopes = jax.vmap(jax.value_and_grad(vols))


@pytest.fixture(scope="module")
def expected():
    return ravelled(jax.jit(with_slopes)(NUS))


def mesh(kind):
    return jax.make_mesh((2,), ("cards",), (kind,), devices=jax.devices("cpu"))


def test_a_users_jit_calls_the_kernel_and_an_export_does_not(library, expected):
    assert "jaxstein_row_slopes" in jax.jit(with_slopes).lower(NUS).as_text()
    exported = jax.export.export(jax.jit(with_slopes))(NUS)
    assert "custom_call" not in exported.mlir_module()
    assert_close(ravelled(exported.call(NUS)), expected, rtol=1e-11)


def test_shard_map_calls_the_kernel_and_sums_the_slope_of_what_is_shared(library, expected):
    def total(shift, nus):
        return jax.lax.psum(jax.vmap(vols)(nus + shift).sum(), "cards")

    specs = PartitionSpec(), PartitionSpec("cards")
    mapped = jax.shard_map(total, mesh=mesh(AxisType.Auto), in_specs=specs, out_specs=specs[0])
    program = jax.jit(jax.value_and_grad(mapped))
    assert "jaxstein_row_slopes" in program.lower(0.0, NUS).as_text()
    assert_close(program(0.0, NUS), expected.reshape(2, -1).sum(1), rtol=1e-11)


@pytest.mark.parametrize("kind", [AxisType.Auto, pytest.param(AxisType.Explicit, marks=pytest.mark.slow)])
def test_a_sharded_jit_keeps_its_work_apart(kind, expected):
    with jax.set_mesh(cards := mesh(kind)):
        nus = jax.device_put(NUS, NamedSharding(cards, PartitionSpec("cards")))
        program = jax.jit(jax.vmap(vols)).lower(nus).compile()
        found = program(nus)
    assert "all-gather" not in program.as_text()
    assert_close(jax.device_get(found), expected[: len(NUS)], rtol=1e-11)


@pytest.mark.slow
def test_a_third_derivative_is_the_slope_of_the_second():
    second = jax.jit(jax.jacfwd(jax.grad(vols)))
    third = jax.jit(jax.grad(second))(0.3)
    assert_close(third, (second(0.3 + 1e-4) - second(0.3 - 1e-4)) / 2e-4, rtol=1e-3)


def test_single_precision_and_no_jit_take_the_kernel_too(library):
    terms, angles = np.ones(4, complex), np.array([[0.3, 1.0]])
    with jax.enable_x64(False), jax.disable_jit():
        found = fourier_sum(jnp.asarray(terms), jnp.asarray(angles), (4,))
    assert found.dtype == np.float32
    assert_close(found, np.sin(4 * angles[0]) / (2 * np.sin(angles[0] / 2)), rtol=1e-6)


def test_a_batch_that_is_shared_among_threads_gives_each_row_its_own_result(library):
    nus = np.linspace(0.1, 0.9, 3000)
    whole = jax.jit(with_slopes)(nus)
    assert_close(np.array(whole)[:, ::750], jax.jit(with_slopes)(nus[::750]), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("jumps", [None, "kou", "merton"])
def test_both_forms_agree_over_random_models(library, jumps):
    models, maturity = random_models(300, 5, jumps)

    def prices(model, maturity):
        strike = jnp.exp(0.2 * jnp.sqrt(maturity) * np.array([-2.0, 0.0, 1.0]))
        return jax.value_and_grad(lambda model: js.price(model, strike, maturity).sum())(model)

    (value, slopes), (expected, its_slopes) = (
        f(jax.vmap(prices))(models, maturity) for f in (jax.jit, in_jax_alone)
    )
    assert_close(value, expected, rtol=0, atol=1e-9)
    assert_close(ravelled(slopes), ravelled(its_slopes), rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_two_derivatives_are_the_same_on_every_branch_that_only_a_gpu_takes(monkeypatch):
    """The second model's mean reversion is strong enough to move into the kernel."""

    def slopes(kappa):
        def total(model):
            return js.implied_vol(model, STRIKE, 0.5, method=js.Determinant(js.Legendre(12))).sum()

        return jax.jvp(lambda x: jax.value_and_grad(total)(INDEX.replace(kappa=x)), (kappa,), (1.0,))

    kappas = np.array([-1.0, -30.0])
    expected = jax.jit(jax.vmap(slopes))(kappas)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    jax.clear_caches()
    try:
        found = in_jax_alone(jax.vmap(slopes))(kappas)
    finally:
        jax.clear_caches()
    assert_close(ravelled(found), ravelled(expected), rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_the_jax_form_runs_under_shard_map_with_strong_reversion():
    def price(kappa):
        return js.price(INDEX.replace(kappa=kappa), 1.0, 1.0, method=js.Determinant(js.Legendre(12)))

    slopes, cards, kappas = jax.vmap(jax.grad(price)), PartitionSpec("cards"), np.array([-1.0, -30.0])
    mapped = jax.shard_map(slopes, mesh=mesh(AxisType.Auto), in_specs=cards, out_specs=cards)
    shared_out = jax.device_put(kappas, NamedSharding(mesh(AxisType.Auto), cards))
    assert_close(in_jax_alone(mapped)(shared_out), jax.jit(slopes)(kappas), rtol=1e-9)
