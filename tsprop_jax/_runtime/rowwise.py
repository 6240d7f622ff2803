"""One JAX primitive for "apply this kernel to every row", so that kernels with run-time loops compose.

As a primitive it can do what `custom_jvp` and `vmap` cannot: fold mapped axes into the rows, where
they are blocked like any others; transpose a derivative without forming its Jacobian; leave sharded
rows on their devices; and run on threads when its inputs are concrete.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from tsprop_jax._kernels.special.floats import x64_enabled
from tsprop_jax._runtime.host import run_on_host
from tsprop_jax._runtime.tiers import SMALLEST_BLOCK, Tier, pad_rows, run_traced

_FEWEST_TO_SHARD = 4096  # rows; below this, moving them to other devices costs more than it saves


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """Tiers, and how to differentiate them. With none of the three rules, forward mode gives a Jacobian."""

    tiers: tuple[Tier, ...]
    gradient: "Kernel | None" = None  # Block -> (the same outputs, the first one's gradient in each parameter)
    tangent: "Kernel | None" = None  # (Block, parameter tangents) -> the output's tangent
    transpose: "Kernel | None" = None  # of a `tangent` kernel: (Block, cotangent) -> parameter cotangents


_rowwise = Primitive("tsprop_rowwise")
_rowwise.multiple_results = True


def apply(kernel: Kernel, inputs: Any, n_batch: int) -> list[Any]:
    """The kernel's output leaves, perhaps in NumPy. Every leaf of `inputs` starts with the same `n_batch` axes."""
    leaves, structure = jax.tree.flatten(inputs)
    if not any(isinstance(x, jax.core.Tracer) for x in leaves) and _for_the_host(leaves, n_batch):
        return _on_the_host(leaves, kernel, structure, n_batch)
    varying = frozenset().union(*(_varying(jax.typeof(x)) for x in leaves if isinstance(x, jax.core.Tracer)))
    if varying:  # inside a caller's shard_map, which wants all operands to vary alike
        leaves = [jax.lax.pcast(x, tuple(varying - _varying(jax.typeof(x))), to="varying") for x in leaves]
    return _rowwise.bind(*leaves, kernel=kernel, structure=structure, n_batch=n_batch)


def _varying(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying


def _row_shapes(leaves: Sequence[Any], kernel: Kernel, structure: Any, n_batch: int) -> list[Any]:
    types = tuple((x.shape[n_batch:], x.dtype) for x in leaves)
    return _cached_row_shapes(kernel, structure, types, x64_enabled())


@functools.lru_cache(512)
def _cached_row_shapes(kernel: Kernel, structure: Any, types: tuple[Any, ...], x64: bool) -> list[Any]:
    block = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct((*shape, SMALLEST_BLOCK), dtype) for shape, dtype in types]
    )
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        outputs = jax.eval_shape(kernel.tiers[0].function, block)[0]
    return [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in jax.tree.leaves(outputs)]


def _batch_spec(avals: Sequence[Any], n_batch: int) -> tuple[Any, tuple[Any, ...]]:
    """The aval whose type says most about how the batch axes are sharded, and what it says."""
    aval = max(
        avals, key=lambda x: (sum(axis is not None for axis in x.sharding.spec[:n_batch]), not x.sharding.mesh.empty)
    )
    return aval, tuple(aval.sharding.spec[:n_batch])


@_rowwise.def_abstract_eval
def _abstract(*avals: Any, kernel: Kernel, structure: Any, n_batch: int) -> list[Any]:
    like, spec = _batch_spec(avals, n_batch)
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec(*spec))
    shapes = _row_shapes(avals, kernel, structure, n_batch)
    return [
        like.update(shape=like.shape[:n_batch] + x.shape, dtype=x.dtype, weak_type=False, sharding=sharding)
        for x in shapes
    ]


def _traced(*leaves: Array, kernel: Kernel, structure: Any, n_batch: int, platform: str, mesh: Any = None) -> Any:
    batch = leaves[0].shape[:n_batch]
    n_rows = math.prod(batch)
    if not n_rows:
        return [jnp.zeros(batch + x.shape, x.dtype) for x in _row_shapes(leaves, kernel, structure, n_batch)]

    def run(*rows: Array) -> list[Array]:
        return jax.tree.leaves(run_traced(kernel.tiers, jax.tree.unflatten(structure, rows), platform))

    if mesh is not None:
        spec = PartitionSpec(mesh.axis_names)
        run = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    outputs = run(*(pad_rows(x.reshape(n_rows, *x.shape[n_batch:]), 1 if mesh is None else mesh.size) for x in leaves))
    return [x[:n_rows].reshape(batch + x.shape[1:]) for x in outputs]


def _lower(context: Any, *operands: Any, platform: str, **settings: Any) -> Any:
    run: Any = functools.partial(_traced, platform=platform, **settings)
    like, spec = _batch_spec(context.avals_in, settings["n_batch"])
    mesh = like.sharding.mesh
    if mesh.manual_axes:  # already on one device of a shard_map; what varies there does not concern the kernel
        plain = jax.core.ShapedArray
        context = context.replace(
            avals_in=[plain(x.shape, x.dtype) for x in context.avals_in],
            avals_out=[plain(x.shape, x.dtype) for x in context.avals_out],
        )
    elif mesh.explicit_axes:
        rows, local = PartitionSpec(*spec), run

        def run(*leaves: Array) -> Any:
            leaves = jax.reshard(leaves, NamedSharding(mesh, rows))
            return jax.shard_map(local, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(*leaves)
    elif mesh.size > 1:
        run = functools.partial(run, mesh=mesh)
    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


mlir.register_lowering(_rowwise, functools.partial(_lower, platform="accelerator"))
mlir.register_lowering(_rowwise, functools.partial(_lower, platform="cpu"), platform="cpu")
_bind_compiled = jax.jit(_rowwise.bind, static_argnames=("kernel", "structure", "n_batch"))


def is_sharded(x: Any) -> bool:
    if isinstance(x, np.ndarray | jax.core.Tracer):
        return False
    return isinstance(x, jax.Array) and x.sharding.num_devices > 1


_as_it_is = jax.jit(lambda x: x)  # several times quicker than `device_put`, but compiled for each shape


def to_jax(x: Any, one_row: bool = False) -> Array:
    return x if isinstance(x, jax.Array) else (_as_it_is if one_row else jax.device_put)(x)


def _for_the_host(leaves: Sequence[Any], n_batch: int) -> bool:
    n_rows = math.prod(leaves[0].shape[:n_batch])
    if not n_rows or jax.default_backend() != "cpu" or any(map(is_sharded, leaves)):
        return False
    return n_rows < _FEWEST_TO_SHARD or jax.local_device_count() < 2


def _on_the_host(leaves: Sequence[Any], kernel: Kernel, structure: Any, n_batch: int) -> list[np.ndarray]:
    batch = leaves[0].shape[:n_batch]
    rows = [np.asarray(x).reshape(math.prod(batch), *x.shape[n_batch:]) for x in leaves]
    return [x.reshape(batch + x.shape[1:]) for x in run_on_host(kernel.tiers, structure, rows)]


@_rowwise.def_impl
def _concrete(*leaves: Any, kernel: Kernel, structure: Any, n_batch: int) -> list[Array]:
    if _for_the_host(leaves, n_batch):
        return list(map(to_jax, _on_the_host(leaves, kernel, structure, n_batch)))
    batch = leaves[0].shape[:n_batch]
    n_rows = math.prod(batch)
    if not n_rows or any(map(is_sharded, leaves)):
        with jax.disable_jit(False):
            return _bind_compiled(*leaves, kernel=kernel, structure=structure, n_batch=n_batch)
    devices = jax.local_devices() if n_rows >= _FEWEST_TO_SHARD else []
    # Four sizes to a doubling: few compilations, and little padding.
    multiple = max(1 << max(n_rows.bit_length() - 3, 0), SMALLEST_BLOCK) * max(len(devices), 1)
    padded = [pad_rows(jnp.reshape(x, (n_rows, *x.shape[n_batch:])), multiple) for x in leaves]
    if len(devices) > 1:
        padded = jax.device_put(padded, NamedSharding(Mesh(devices, ("rows",)), PartitionSpec("rows")))
    results = _bind_compiled(*padded, kernel=kernel, structure=structure, n_batch=1)
    return [x[:n_rows].reshape(batch + x.shape[1:]) for x in results]


def _batch(leaves: Sequence[Array], axes: Sequence[Any], *, n_batch: int, **settings: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    leaves = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves, axes, strict=True)
    ]
    outputs = _rowwise.bind(*leaves, n_batch=n_batch + 1, **settings)
    return outputs, [0] * len(outputs)


batching.primitive_batchers[_rowwise] = _batch


@functools.cache
def _jacobian(kernel: Kernel, moving: tuple[int, ...]) -> Kernel:
    """Every output's derivative in each `moving` input leaf, as [*input axes, *output axes, row]."""

    def differentiate(tier: Tier, inputs: Any) -> tuple[Any, Array]:
        leaves, structure = jax.tree.flatten(inputs)
        sizes = [math.prod(leaves[i].shape[:-1]) for i in moving]

        def outputs(*values: Array) -> tuple[list[Array], Array]:
            changed = dict(zip(moving, values, strict=True))
            result, settled = tier.function(
                jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(leaves)])
            )
            return jax.tree.leaves(result), settled

        def along(direction: Array) -> tuple[list[Array], Array]:
            values = [leaves[i] for i in moving]
            parts = jnp.split(jnp.arange(sum(sizes)) == direction, np.cumsum(sizes)[:-1])
            unit = [jnp.zeros_like(x) + part.reshape(*x.shape[:-1], 1) for x, part in zip(values, parts, strict=True)]
            return jax.jvp(outputs, values, unit, has_aux=True)[1:]

        columns, settled = jax.lax.map(along, jnp.arange(sum(sizes)))
        return columns, settled[0]

    return Kernel(tuple(Tier(functools.partial(differentiate, tier), tier.rows) for tier in kernel.tiers))


def _jvp(leaves: Sequence[Array], tangents: Sequence[Any], *, kernel: Kernel, structure: Any, n_batch: int) -> Any:
    inputs, batch = jax.tree.unflatten(structure, leaves), leaves[0].shape[:n_batch]
    moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    if kernel.gradient is not None:
        results, n_parameters = apply(kernel.gradient, inputs, n_batch), len(inputs.parameters)
        outputs, slopes = results[:-n_parameters], results[-n_parameters:]
        # A masked arm's tangent may be NaN, and 0 times that is not 0.
        terms = (slopes[i] * jnp.where(slopes[i] == 0, 0, tangents[i]) for i in moving if i < n_parameters)
        change = sum((x.sum(tuple(range(n_batch, x.ndim))) for x in terms), jnp.zeros_like(outputs[0]))
        return outputs, [change, *map(jnp.zeros_like, outputs[1:])]
    outputs = apply(kernel, inputs, n_batch)
    if kernel.tangent is not None:
        given = tuple(map(ad.instantiate_zeros, tangents[: len(inputs.parameters)]))
        return outputs, apply(kernel.tangent, (inputs, given), n_batch)
    direction = jnp.concatenate([tangents[i].reshape(*batch, -1) for i in moving], -1)
    columns = apply(_jacobian(kernel, moving), inputs, n_batch)
    return outputs, [
        (x * direction.reshape(direction.shape + (1,) * (x.ndim - n_batch - 1))).sum(n_batch) for x in columns
    ]


def _transpose(cotangents: Sequence[Any], *leaves: Any, kernel: Kernel, structure: Any, n_batch: int) -> list[Any]:
    assert kernel.transpose is not None
    block, given = jax.tree.unflatten(structure, leaves)
    results = apply(kernel.transpose, (block, ad.instantiate_zeros(cotangents[0])), n_batch)
    wanted = [result if ad.is_undefined_primal(x) else None for x, result in zip(given, results, strict=True)]
    return [None] * (len(leaves) - len(given)) + wanted


ad.primitive_jvps[_rowwise] = _jvp
ad.primitive_transposes[_rowwise] = _transpose
