"""The Volterra Stein-Stein model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstein.base.arrays import Numeric, lenient
from jaxstein.base.messages import Refusal
from jaxstein.base.module import unchecked, with_fields
from jaxstein.base.parametrised import Parametrised, leaves, parameter, sanitise_parameters
from jaxstein.model.clock import Clock
from jaxstein.model.curves import Curve, Drift
from jaxstein.model.intervals import are_in_order, means, stepped_names
from jaxstein.model.jumps import Jumps
from jaxstein.model.kernel import Kernel
from jaxstein.model.kernels import Fractional
from jaxstein.model.overlay import Overlay
from jaxstein.model.spikes import Spikes


class SteinStein(Parametrised):
    """dS = S·X dB + jumps and X = g₀ + ∫K(t, s)(κ·X ds + ν dW), with d⟨B, W⟩ = ρ dt.

    A model is a pytree of its parameters. For `jax.vmap` and `price_batch`, stack them on a first axis.

    Args:
        kernel: K.
        curve: g₀.
        kappa: κ. Negative is mean reverting.
        nu: ν, the volatility of volatility.
        rho: ρ, in [−1, 1].
        jumps: independent jumps in log S, such as `Kou`; None for none.
        clock: business time, in which all of the above then runs; None for calendar time.
        overlay: what `fit_overlay` adds; None for none.
        spikes: a second variance, which adds to X² and runs on the clock too; None for none.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """

    kernel: Kernel
    curve: Curve
    kappa: Numeric = parameter(search=(-50.0, 0.0), ndim=0)
    nu: Numeric = parameter(search=(-10.0, 10.0), ndim=0)
    rho: Numeric = parameter(-1.0, 1.0, ndim=0)
    jumps: Jumps | None = None
    clock: Clock | None = None
    overlay: Overlay | None = None
    spikes: Spikes | None = None

    def __post_init__(self) -> None:
        for name, kind in (
            ("kernel", Kernel),
            ("curve", Curve),
            ("jumps", Jumps),
            ("clock", Clock),
            ("overlay", Overlay),
            ("spikes", Spikes),
        ):
            part = getattr(self, name)
            if not isinstance(part, kind) and not (part is None and kind not in (Kernel, Curve)):
                raise Refusal(f"{name} must be a jaxstein.{kind.__name__}, got {part!r}")
        super().__post_init__()

    def input_curve(self, t: Numeric) -> Array:
        """g₀(t), at a business time."""
        return self.curve(t, self.kernel)

    @property
    def has_drift_curve(self) -> bool:
        """Is g₀ a constant plus a multiple of the kernel's integral?"""
        return isinstance(self.curve, Drift)

    def business_time(self, t: Numeric) -> Array:
        """τ(t), which is t without a clock."""
        return t if self.clock is None else self.clock(t)

    def steady(self, maturity: Numeric, start: Numeric = 0.0) -> tuple["SteinStein", Array]:
        """The change of time: a model with no clock and constant rates, and its maturity with the same prices.

        The rates are the means in business time from `start` to the one positive `maturity`.
        """
        refuse_overlay(self, "this function")
        model = self if self.clock is None else with_fields(self, clock=None)
        if stepped_names(self.jumps):
            rates = means(self.jumps, start, maturity, self.clock)
            model = with_fields(model, jumps=with_fields(self.jumps, times=None, **rates))
        return model, self.business_time(maturity)

    def beneath_overlay(self) -> "SteinStein":
        """What the overlay multiplies: the model without it, on a clock that is slower up to its last expiry."""
        if self.overlay is None:
            return self
        last, own = self.overlay.expiries[-1:], self.clock or Clock([1.0], [1.0])
        times = jnp.sort(jnp.concatenate([own.times, last, own.times[-1:] + last]))
        speeds = own.speed(times) * jnp.where(times <= last, self.overlay.keep, 1.0)
        return with_fields(self, overlay=None, clock=unchecked(Clock, times=times, speeds=speeds))

    @property
    def has_jumps(self) -> bool:
        """Of either kind."""
        return self.jumps is not None or self.spikes is not None

    def without_jumps(self) -> "SteinStein":
        """The same model with its jumps and its spikes taken out."""
        return with_fields(self, jumps=None, spikes=None)

    def with_jump_term(self, log_transform: Array, maturity: Array, u: Array, w: Array, modes: int) -> Array:
        """log ξ, from that of `without_jumps`."""
        if self.spikes is not None:
            log_transform += self.spikes.log_transform(maturity, u, modes, w)
        return log_transform if self.jumps is None else log_transform + self.jumps.log_transform(maturity, u)

    @lenient
    def coefficients(self, u: Array, w: Array) -> tuple[Array, Array, Array]:
        """The paper's a and b, and c = b² − 2aν²."""
        table, powers = _polynomials(self), _powers(u, w)
        a, b, c = (jnp.asarray(sum(x * y for x, y in zip(row, powers, strict=True))) for row in table)
        return a, b, c

    def coefficient_table(self, u: Array, w: Array) -> tuple[Array, Array]:
        """The coefficients at vectors u and w, as a real matrix times a complex one. Slopes pass through the first."""
        return jnp.array(_polynomials(self)), jnp.array(_powers(u, w))

    def sanitised(self) -> tuple["SteinStein", Array]:
        """The model with harmless stand-ins for invalid parameters, and whether all were valid."""
        model, valid = sanitise_parameters(self)
        return model, valid & model.is_in_order()

    def is_in_order(self) -> Array:
        """Do its parts meet the constraints that tie several numbers together?"""
        valid = self.curve.meets_constraints()
        if self.spikes is not None:
            valid &= self.spikes.feedback < 1
        for part in stepped_parts(self).values():
            valid &= are_in_order(part.times)
        return valid if self.overlay is None else valid & self.overlay.meets_constraints()


def _powers(u: Array, w: Array) -> list[Array]:
    return [jnp.ones_like(u), u, u * u, w]


def _polynomials(model: SteinStein) -> list[list[Any]]:
    """a, b and c in the `_powers`. Expanded, because the u² terms of b² and 2aν² cancel as |ρ| → 1."""
    kappa, nu, rho = model.kappa, model.nu, model.rho
    return [
        [0.0, -0.5, 0.5, 1.0],
        [kappa, rho * nu, 0.0, 0.0],
        [kappa**2, (2 * kappa * rho + nu) * nu, (rho - 1) * (rho + 1) * nu**2, -2 * nu**2],
    ]


def stepped_parts(model: SteinStein) -> dict[str, Any]:
    """Its clock, and its jumps if their rates change with time."""
    return {name: part for name in ("jumps", "clock") if stepped_names(part := getattr(model, name))}


def rough_stein_stein(
    x0: Numeric, theta: Numeric, kappa: Numeric, nu: Numeric, rho: Numeric, hurst: Numeric
) -> SteinStein:
    """The model with the `Fractional` kernel and the `Drift` curve.

    Args:
        x0, theta: as for `Drift`.
        kappa, nu, rho: as for `SteinStein`.
        hurst: as for `Fractional`.

    Returns:
        A `SteinStein`.

    Raises:
        ValueError: naming a concrete parameter that is out of range.
    """
    return SteinStein(Fractional(hurst), Drift(x0, theta), kappa, nu, rho)


def check_is_model(model: SteinStein) -> None:
    if not isinstance(model, SteinStein):
        raise Refusal(f"model must be a jaxstein.SteinStein, got {type(model).__name__}")


def check_model(model: SteinStein) -> None:
    """Raise unless `model` is one parameter set whose concrete values are all valid."""
    check_is_model(model)
    for leaf in leaves(model):
        leaf.spec.valid.check(leaf.name, leaf.value)
        if leaf.spec.ndim not in (None, np.ndim(leaf.value)):
            raise Refusal(
                f"{leaf.name} has shape {np.shape(leaf.value)}, but a model holds one parameter set: "
                f"{'give `times` for a rate that changes, or ' if leaf.name.endswith('_rate') else ''}"
                "use jax.vmap over a stacked model"
            )


def refuse_overlay(model: SteinStein, name: str) -> None:
    if getattr(model, "overlay", None) is not None:
        raise Refusal(f"{name} cannot include the model's overlay: drop it with model.replace(overlay=None)")


def example_model(x: Array) -> SteinStein:
    """For tracing a hook that takes a model."""
    return rough_stein_stein(*[x] * 6)
