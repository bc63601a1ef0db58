"""A JAX primitive with two forms. Which one runs is decided as it is lowered, so only that one is traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxstein.base.arrays import lenient
from jaxstein.native.cuda_plans import Plan, plans_for
from jaxstein.native.trials import Trial, require_agreement, trial_for
from jaxstein.runtime.gpu_kernel import Code, GpuKernel, gpu_kernel
from jaxstein.runtime.native_library import CPU_PREFIX, GPU_PREFIX, HANDLERS, kernel

# From a tangent of one operand, the result and all operands, to the tangent of the result.
Slope = Callable[..., Array]


class Routine:
    """Operands and results share leading axes, along which an operand may have size one.

    Args:
        name: of the native handler, if there is one.
        jax_form: from operands without those axes, and static settings, to a result or a tuple of them.
        ranks: of the operands without those axes. If all are zero, the routine is elementwise.
        results: takes shapes where `jax_form` takes operands, and gives each result's shape and `float` or `complex`.
        tables: from the settings, NumPy arrays that the native form takes after the operands.
        trials: what its form for CUDA is checked on, if that is not in trials.py.

    Attributes:
        slopes: by the operand's position. Where there is none, JAX differentiates `jax_form`.
        shortcut: what runs in place of `jax_form`, if the operands hold a quicker way.
    """

    def __init__(
        self,
        name: str,
        jax_form: Callable[..., Any],
        ranks: tuple[int, ...],
        results: Callable[..., Any],
        tables: Callable[..., Sequence[np.ndarray]] = lambda **_: (),
        trials: Callable[[], list[Trial]] | None = None,
    ) -> None:
        self.name, self.jax_form, self.ranks, self.results = name, jax_form, ranks, results
        self.tables, self.trials = tables, trials or (lambda: [trial_for(name)])
        self.shortcut: Callable[..., Any] | None = None
        self.slopes: dict[int, Slope] = {}
        self._primitive = primitive = Primitive(f"jaxstein_{name}")
        primitive.multiple_results = True
        primitive.def_impl(self._eagerly)
        primitive.def_abstract_eval(self._types)
        ad.primitive_jvps[primitive] = self._jvp
        batching.primitive_batchers[primitive] = self._batched
        mlir.register_lowering(
            primitive,
            mlir.lower_fun(
                lambda *x, **settings: self._mapped(self.shortcut or self.jax_form, *x, **settings)
            ),
        )
        if name in HANDLERS:
            mlir.register_lowering(primitive, self._lower_for_cpu, platform="cpu")
            mlir.register_lowering(primitive, self._lower_for_cuda, platform="cuda")

    def __call__(self, *operands: Any, **settings: Any) -> Any:
        results = self._bind(*map(jnp.asarray, operands), **settings)
        return results if len(results) > 1 else results[0]

    def linear(self, transpose_name: str, kind: type, shortcut: Callable[..., Array] | None = None) -> None:
        """Declare it linear in its first operand, a vector of this kind."""

        def transposed_form(
            form: Callable[..., Array], cotangent: Array, *others: Array, size: int, **settings: Any
        ) -> Array:
            example = _varying_alike(jnp.zeros(size, kind), cotangent)[0]
            return jax.linear_transpose(lambda vector: form(vector, *others, **settings), example)(cotangent)[
                0
            ]

        transposed = Routine(
            transpose_name,
            functools.partial(transposed_form, self.jax_form),
            self.ranks,
            lambda *_, size, **__: [((size,), kind)],
        )
        self.shortcut, transposed.shortcut = (
            shortcut,
            shortcut and functools.partial(transposed_form, shortcut),
        )
        self._declare_linear(transposed)
        transposed._declare_linear(lambda *operands, size, **settings: self(*operands, **settings))

    def _declare_linear(self, transposed: Callable[..., Array]) -> None:
        def slope(tangent: Array, result: Array, vector: Array, *others: Array, **settings: Any) -> Array:
            return self(tangent, *others, **settings)

        def rule(cotangents: Sequence[Any], vector: Any, *others: Array, **settings: Any) -> list[Any]:
            shape = vector.aval.shape
            whole = transposed(ad.instantiate_zeros(cotangents[0]), *others, **settings | {"size": shape[-1]})
            shared = tuple(axis for axis, size in enumerate(shape) if size != whole.shape[axis])
            return [jnp.sum(whole, shared, keepdims=True), *[None] * len(others)]

        self.slopes[0], ad.primitive_transposes[self._primitive] = slope, rule

    def _bind(self, *operands: Array, **settings: Any) -> Sequence[Array]:
        def bind(*operands: Array) -> Sequence[Array]:
            return self._primitive.bind(*_varying_alike(*operands), **settings)

        shardings = [jax.typeof(operand).sharding for operand in operands]
        if not (explicit := [sharding for sharding in shardings if any(sharding.spec)]):
            return bind(*operands)
        # The results keep the explicit sharding of the leading axes, and XLA finds the rest.
        spec = jax.sharding.PartitionSpec(*explicit[0].spec[: len(self._leading(operands))])
        return jax.sharding.auto_axes(bind, out_sharding=explicit[0].update(spec=spec))(*operands)

    def _eagerly(self, *operands: Array, **settings: Any) -> Sequence[Array]:
        with jax.disable_jit(False):
            return _jitted(self._primitive, tuple(settings.items()), *operands)

    def _leading(self, operands: Sequence[Any]) -> tuple[int, ...]:
        shapes = (x.shape[: x.ndim - rank] for x, rank in zip(operands, self.ranks, strict=True))
        return lax.broadcast_shapes(*shapes)

    def _types(self, *operands: Any, **settings: Any) -> list[Any]:
        first, leading = operands[0], self._leading(operands)
        real = np.finfo(first.dtype).dtype
        dtypes = {float: real, complex: np.promote_types(real, np.complex64)}
        whole = first.sharding.update(spec=jax.sharding.PartitionSpec())
        return [
            first.update(shape=leading + shape, dtype=dtypes[kind], weak_type=False, sharding=whole)
            for shape, kind in self.results(*(x.shape[len(leading) :] for x in operands), **settings)
        ]

    def _batched(self, operands: Sequence[Array], axes: Sequence[Any], **settings: Any) -> tuple[Any, Any]:
        operands = [
            lax.expand_dims(x, (0,)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
        results = self._bind(*operands, **settings)
        return results, [0] * len(results)

    def _in_jax(self, *operands: Array, **settings: Any) -> list[Array]:
        return self._mapped(self.jax_form, *operands, **settings)

    @lenient
    def _mapped(self, form: Callable[..., Any], *operands: Array, **settings: Any) -> list[Array]:
        leading = self._leading(operands)
        if not leading or not any(self.ranks):
            return jax.tree.leaves(form(*operands, **settings))
        axes = [0 if x.shape[0] == leading[0] else None for x in operands]
        operands = tuple(x[0] if axis is None else x for x, axis in zip(operands, axes, strict=True))
        return jax.vmap(functools.partial(self._mapped, form, **settings), axes)(*operands)

    @lenient
    def _jvp(self, operands: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> tuple[Any, Any]:
        results = self._bind(*operands, **settings)
        moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
        if self.slopes.keys() >= set(moving):
            parts = [self.slopes[k](tangents[k], results[0], *operands, **settings) for k in moving]
            return results, [jnp.broadcast_to(sum(parts[1:], parts[0]), results[0].shape)]

        def of_moving(*moved: Array) -> list[Array]:
            changed = dict(zip(moving, moved, strict=True))
            return self._in_jax(*(changed.get(k, x) for k, x in enumerate(operands)), **settings)

        return results, jax.jvp(of_moving, [operands[k] for k in moving], [tangents[k] for k in moving])[1]

    def _lower_for_cpu(self, context: Any, *operands: Any, **settings: Any) -> Any:
        if not _may_call_out(context.module_context) or kernel().library is None:
            return mlir.lower_fun(self._in_jax)(context, *operands, **settings)
        return self._lower_call(context, operands, settings, (), ())

    def _lower_for_cuda(self, context: Any, *operands: Any, **settings: Any) -> Any:
        if _may_call_out(context.module_context) and (plans := self._plans(context.avals_in, settings)):
            macros = [plan.macros for plan in plans]
            if codes := gpu_kernel().codes(self.name, macros, self._check_on_gpu):
                return self._lower_call(context, operands, settings, plans, codes)
        return mlir.lower_fun(self._in_jax)(context, *operands, **settings)

    def _plans(self, operands: Sequence[Any], settings: dict[str, Any]) -> Sequence[Plan]:
        shapes = [x.shape[x.ndim - rank :] for x, rank in zip(operands, self.ranks, strict=True)]
        shapes += [table.shape for table in self.tables(**settings)]
        return plans_for(self.name, shapes, **settings)

    def _check_on_gpu(self, codes: Sequence[Code], device: Any) -> None:
        for operands, settings in self.trials():
            on_gpu = functools.partial(self._call_out, settings, self._plans(operands, settings), codes)
            require_agreement(on_gpu, functools.partial(self._in_jax, **settings), operands, device)

    def _lower_call(
        self,
        context: Any,
        operands: Sequence[Any],
        settings: dict[str, Any],
        plans: Sequence[Plan],
        codes: Sequence[Code],
    ) -> Any:
        with jax.enable_x64(True):
            call = functools.partial(self._call_out, settings, plans, codes, context.avals_out)
            return mlir.lower_fun(call)(context, *operands)

    def _call_out(
        self,
        settings: dict[str, Any],
        plans: Sequence[Plan],
        codes: Sequence[Code],
        results: Sequence[Any],
        *operands: Array,
    ) -> list[Array]:
        """On a GPU if there are plans. It computes in double precision."""
        if not any(self.ranks):
            operands = tuple(jnp.broadcast_arrays(*operands))
        leading = self._leading(operands)
        tables = [table.reshape((1,) * len(leading) + table.shape) for table in self.tables(**settings)]
        shapes = [jax.ShapeDtypeStruct(x.shape, np.promote_types(x.dtype, float)) for x in results]
        if plans and plans[0].workspace:
            shapes.append(jax.ShapeDtypeStruct((*leading, plans[0].workspace), np.float64))
        found = jax.ffi.ffi_call((GPU_PREFIX if plans else CPU_PREFIX) + self.name, shapes)(
            *(x.astype(np.promote_types(x.dtype, float)) for x in operands),
            *tables,
            routine=self.name,
            **_launches(plans, codes),
            **{name: np.array(value, np.int64) for name, value in settings.items() if np.ndim(value)},
        )
        return [x.astype(result.dtype) for x, result in zip(found, results, strict=False)]


def has_native_form() -> bool:
    """On the device that JAX computes on by default."""
    platform = jax.default_backend()
    return (
        kernel().library is not None
        if platform == "cpu"
        else platform == "gpu" and isinstance(gpu_kernel(), GpuKernel)
    )


def elementwise(name: str, jax_form: Callable[..., Array], operands: int, kind: type) -> Routine:
    """Call it with operands of one shape."""
    return Routine(name, jax_form, (0,) * operands, lambda *_: [((), kind)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _jitted(primitive: Primitive, settings: tuple[tuple[str, Any], ...], *operands: Array) -> Any:
    return primitive.bind(*operands, **dict(settings))


def _launches(plans: Sequence[Plan], codes: Sequence[Code]) -> dict[str, Any]:
    """The code travels in the program, which so needs nothing else when it is loaded from a cache."""
    found: dict[str, Any] = {"steps": len(plans)}
    for step, (plan, code) in enumerate(zip(plans, codes, strict=True)):
        sizes = {
            "threads": plan.lanes * plan.team,
            "units": plan.units,
            "parts": plan.parts,
            "shared_bytes": plan.shared_bytes,
        }
        found |= {
            f"{name}{step}": value
            for name, value in (sizes | {"kernel": code.name, "code": code.cubin}).items()
        }
    return found


def _varying_alike(*arrays: Array) -> list[Array]:
    """Under `shard_map`, the operands of a primitive must vary over the same axes of the mesh."""
    own = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    return [lax.pcast(x, axes, to="varying") if axes else x for x, axes in zip(arrays, missing, strict=True)]


def _may_call_out(module: Any) -> bool:
    """An exported program must run without us, and XLA cannot share a native call among devices."""
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):
        devices = np.prod([size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes])
    else:
        devices = getattr(axes, "num_devices", 1)
    return devices == 1 and not module.lowering_parameters.for_export
