"""The form for a GPU: that it compiles, agrees in whole pricings, and is not used unless it has passed its check."""

import re

import jax
import numpy as np
import pytest

import jaxstein as js
from jaxstein.native.black import normalised_black, total_deviation
from jaxstein.native.cuda_plans import plans_for
from jaxstein.native.definite import damped_solve
from jaxstein.runtime import native_library
from jaxstein.runtime.gpu_kernel import Code
from jaxstein.runtime.nvrtc import find_nvrtc
from tests.helpers import INDEX, in_jax_alone, ravelled
from tests.native.emulator import routines

pytestmark = pytest.mark.usefixtures("usual_promotion")
NAMES = (
    "gaussian", "gaussian_slopes", "fractional", "fractional_slopes", "outline", "fourier_sum", "waves",
    "deviation", "damped_solve", "bounded_step", "row", "row_slopes",
)  # fmt: skip


@pytest.fixture
def nvrtc():
    try:
        return find_nvrtc()
    except OSError as error:
        pytest.skip(str(error))


def plans_of(name):
    return routines()[name]._plans(*routines()[name].trials()[0])


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
def test_each_routine_compiles_with_no_warning_and_no_spill(nvrtc, architecture):
    for name in NAMES:
        assert plans_of(name)
        for plan in plans_of(name):
            cubin, report = nvrtc.compile(
                native_library.SOURCES / "kernel.cu", plan.macros | {"KERNEL": name}, architecture
            )
            assert cubin.startswith(b"\x7fELF") and f"'{name}' for 'sm_{architecture}'" in report
            assert "warning" not in report and set(re.findall(r"(\d+) bytes spill", report)) == {"0"}, report


def test_a_card_that_the_compiler_does_not_know_is_named(nvrtc):
    nvrtc.check_supports(90)
    with pytest.raises(RuntimeError, match=r"compute capability 3\.0; pip install 'jax\[cuda12\]'"):
        nvrtc.check_supports(30)


def test_the_compilers_error_is_passed_on(nvrtc):
    with pytest.raises(RuntimeError, match="does not compile it.*absent.h"):
        nvrtc.compile(
            native_library.SOURCES / "kernel.cu",
            {"HEADER": '"absent.h"', "LANES": 1, "TEAM": 1},
            90,
        )


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "jumps"), [(64, js.Merton(0.3, -0.2, 0.1)), (32, None)])
def test_volatilities_and_their_derivatives_agree_with_the_jax_form(cuda, bits, jumps):
    """The maps share some operands and not others, and one model's reversion is strong."""
    kappa, maturity = np.array([-14.0, -1.0, 0.5]), np.array([[0.05], [1.7]])
    strike = np.exp(0.15 * np.sqrt(maturity) * np.linspace(-2, 1, 37))

    def with_derivatives(kappa):
        def vols(model):
            return js.implied_vol(model, strike, maturity)

        model = INDEX.replace(kappa=kappa, jumps=jumps, curve=js.Drift(0.15, 0.1 - 0.1 * kappa))
        return vols(model), jax.jacfwd(vols)(model), jax.grad(lambda model: vols(model).mean())(model)

    expected = in_jax_alone(jax.vmap(with_derivatives))(kappa)
    with jax.enable_x64(bits == 64):
        program = cuda(jax.vmap(with_derivatives)).lower(kappa)
        found = program.compile()(kappa)
    used = set(re.findall(r"@jaxstein_gpu_(\w+)", program.as_text()))
    assert used >= ({"row", "row_slopes"} if jumps is None else set(NAMES[:8]))
    for ours, theirs, rough in zip(found, expected, (1e-6, 1e-5, 1e-6), strict=True):
        np.testing.assert_allclose(
            ravelled(ours), ravelled(theirs), rtol=0, atol=1e-9 if bits == 64 else rough
        )


def test_what_does_not_fit_in_shared_memory_takes_the_jax_form(cuda):
    def solve(matrix, ones):
        return damped_solve(matrix, ones, 0.0, ones > 0, ones)

    largest = max(n for n in range(1, 99) if plans_for("damped_solve", [(n, n), (n,), (), (n,), (n, 1)]))
    for n in (largest, largest + 1):
        operands = np.diag(np.arange(1.0, n + 1)), np.ones(n)
        assert ("jaxstein_gpu" in cuda(solve).lower(*operands).as_text()) == (n == largest)
        np.testing.assert_allclose(cuda(solve)(*operands), 1 / np.arange(1, n + 1), rtol=1e-14)


def deviations():
    x, s = np.array([-0.1, -0.5]), np.array([0.2, 0.4])
    program = jax.jit(lambda x, s: total_deviation(x, normalised_black(x, s))).lower(x, s)
    np.testing.assert_allclose(program.compile()(x, s), s, rtol=1e-12)
    return "jaxstein_gpu" in program.as_text()


def refuse(macros):
    raise RuntimeError("no compiler today")


@pytest.mark.parametrize("cause", ["no compiler today", "does not load", "differs from the JAX form"])
def test_after_a_fault_the_jax_form_runs_and_one_warning_says_why(emulator, monkeypatch, caplog, cause):
    monkeypatch.delenv("JAXSTEIN_NATIVE", raising=False)
    compile_with = {
        "no compiler today": refuse,
        "does not load": lambda macros: b"no code",
        "differs from the JAX form": lambda macros: emulator.compile(macros | {"ROUTINE": "black<false>"}),
    }[cause]
    with emulator.in_use(kernel := emulator.new_kernel(compile_with)):
        assert not deviations() and not deviations()
    assert caplog.text.count("slower on a GPU") == 1 and cause in caplog.text and cause in kernel.description

    monkeypatch.setenv("JAXSTEIN_NATIVE", "1")
    with (
        emulator.in_use(emulator.new_kernel(compile_with)),
        pytest.raises(ValueError, match=f"is 1.*{cause}"),
    ):
        deviations()


def test_wrong_slopes_fail_the_check_though_the_values_are_right(emulator):
    values_alone = emulator.compile(plans_of("gaussian_slopes")[0].macros | {"ROUTINE": "gaussian<false>"})
    with pytest.raises(RuntimeError, match="differs from the JAX form"):
        routines()["gaussian_slopes"]._check_on_gpu([Code("kernel", values_alone)], jax.devices("cpu")[0])


def test_only_code_that_has_passed_is_kept_for_the_next_process(emulator, monkeypatch):
    monkeypatch.delenv("JAXSTEIN_NATIVE", raising=False)

    def process(compile_with):
        with emulator.in_use(emulator.new_kernel(compile_with, version="the same")):
            return deviations()

    assert not process(lambda macros: emulator.compile(macros | {"ROUTINE": "black<false>"}))
    assert process(emulator.compile)
    assert process(refuse)
