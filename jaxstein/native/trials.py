"""What a routine's form for CUDA is tried on before it is trusted, and how close it must come to the JAX form."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstein.runtime.compiler import cpu_options

# More than a block of threads, and no whole number of warps.
_ITEMS = 67
# Of each result's largest entry, or of the second if that is more: a result may itself be rounding.
_TOLERANCE, _LEAST_SIZE = 1e-9, 0.01


class Trial(NamedTuple):
    operands: list[np.ndarray]  # with one leading axis
    settings: dict[str, Any]


def trial_for(name: str) -> Trial:
    return Trial(*_random_arguments(name))


def _random_arguments(name: str) -> tuple[list[np.ndarray], dict[str, Any]]:
    random = np.random.default_rng(0)

    def between(low: Any, high: Any, *shape: int) -> np.ndarray:
        return random.uniform(low, high, (_ITEMS, *shape))

    def definite(*shape: int) -> np.ndarray:
        roots = between(-1, 1, *shape)
        return roots @ roots.mT / shape[-1]

    match name:
        case "gaussian" | "gaussian_slopes":
            terms, n, count = 2, 9, 2
            coefficients = between(0, 1, 3 + terms, 5) + 1j * between(-3, 3, 3 + terms, 5)
            symbols = [between(0.5, 1, 4, count) * np.geomspace(1e-3, 0.2, 4)[:, None] for _ in range(2)]
            table = between(-1, 1, count), between(-1, 1, 3, count), between(0, 1, count)
            return [
                definite(terms, n, n),
                between(-1, 1, n),
                coefficients,
                *table,
                *symbols,
                between(1, 9, 4, count),
            ], {"levels": (3, n)}
        case "fractional" | "fractional_slopes":
            return [between([0.02, -30, 0.01], [0.95, 1, 3], 3)], {"levels": (5, 7), "damped": True}
        case "outline":
            numbers = between([-3, 0.1, -0.9, 20, 2e-16], [1, 0.6, 0.5, 20, 2e-16], 5)
            kernel = between(0.5, 1, 2), between(0, 0.3, 2, 2), definite(2, 2, 2), between(0, 0.1, 3, 1)
            samples = between(0, 0.1, 6, 1), between(0, 0.01, 6, 1), between(0, 2, 6, 1)
            return [
                numbers,
                *kernel,
                *samples,
                between(0.1, 0.3, 2),
                between(0, 1e-3, 1),
                definite(2, 2) / 9,
            ], {}
        case "fourier_sum":
            return [between(-1, 1, 109) + 1j * between(-1, 1, 109), between(-4, 4, 2, 71)], {
                "bands": (64, 45)
            }
        case "waves":
            return [between(-1, 1, 71), between(-4, 4, 2, 71)], {"bands": (64, 45), "size": 109}
        case "damped_solve":
            free = between(0, 1.3, 35).round()
            return [definite(35, 35), between(0.5, 2, 35), between(0.5, 1), free, between(-1, 1, 35, 3)], {}
        case "bounded_step":
            # Some secants spoil the Hessian, and some points begin on a bound.
            hessians = definite(35, 35) + np.eye(35), -definite(35, 35) * between(0, 2, 1, 1)
            point, bounds = between(-1.2, 1.2, 35).clip(-1, 1), (between(-1, -1, 35), between(1, 1, 35))
            return [
                *hessians,
                between(0, 1.5).round().clip(0, 1),
                between(0, 0.1),
                point,
                between(-1, 1, 35),
                between(0.5, 2, 35),
                *bounds,
            ], {}
        case "deviation":
            x = -np.exp(between(-9, 1))
            return [x, np.exp(x / 2 - np.exp(between(-3, 4)))], {}
    raise NotImplementedError(f"{name} has no trial")


def require_agreement(
    on_gpu: Callable[..., Any],
    in_jax: Callable[..., Any],
    operands: Sequence[np.ndarray],
    device: Any,
) -> None:
    """`on_gpu` takes arrays like its results before the operands."""

    def compare() -> None:
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            expected = _run_once(in_jax, operands, _cpu_or(device))
            found = _run_once(functools.partial(on_gpu, expected), operands, device)
        for ours, theirs in zip(found, expected, strict=True):
            gap = np.max(np.abs(ours - theirs)) / np.max(np.abs(theirs), initial=_LEAST_SIZE)
            if not gap <= _TOLERANCE:
                raise RuntimeError(f"it differs from the JAX form by {gap:.1e}")

    # In a new thread nothing is being traced, and no mesh of the caller's is set.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(compare).result()


def _cpu_or(device: Any) -> Any:
    """A CPU compiles the JAX form many times sooner."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return device


def _run_once(function: Callable[..., Any], operands: Sequence[np.ndarray], device: Any) -> Any:
    with jax.default_device(device):
        options = cpu_options() if device.platform == "cpu" else {}
        return jax.device_get(jax.jit(function).lower(*operands).compile(options)(*operands))
