"""One JAX primitive for "apply this kernel to every row", so that kernels with run-time loops compose.

As a primitive it can do what `custom_jvp` and `vmap` cannot: fold mapped axes into the rows, where
they are blocked like any others; transpose a derivative without forming its Jacobian; leave sharded
rows on their devices; and run on threads when its inputs are concrete.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from tsprop_jax._kernels.backend import Schedule
from tsprop_jax._kernels.special.floats import x64_enabled
from tsprop_jax._runtime.host import Repeated, never_compiles, run_on_host
from tsprop_jax._runtime.process import has_lost_jax, require_jax
from tsprop_jax._runtime.settings import plainly
from tsprop_jax._runtime.store import remembered
from tsprop_jax._runtime.tiers import SMALLEST_BLOCK, Tier, pad_rows, run_traced

_FEWEST_TO_SHARD = 4096  # rows; below this, moving them to other devices costs more than it saves


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """Tiers, and how to differentiate them: see `derivatives`."""

    tiers: tuple[Tier, ...]
    gradient: "Kernel | None" = None  # Block -> (the same outputs, the first one's gradient in each parameter)
    tangent: "Kernel | None" = None  # (Block, parameter tangents) -> the output's tangent
    transpose: "Kernel | None" = None  # of a `tangent` kernel: (Block, cotangent) -> parameter cotangents
    smooth: Callable[[Any], Array] | None = None  # of a derivative: the rows where its tiers' own derivative is right


primitive = Primitive("tsprop_rowwise")
primitive.multiple_results = True


def apply(kernel: Kernel, inputs: Any, n_batch: int) -> list[Any]:
    """The kernel's output leaves, perhaps in NumPy.

    Every leaf of `inputs` starts with `n_batch` axes, which broadcast. A leaf that rows share is never copied for each.
    """
    leaves, structure = jax.tree.flatten(inputs)
    if not any(isinstance(x, jax.core.Tracer) for x in leaves) and _for_the_host(leaves, n_batch):
        return on_the_host(leaves, kernel, structure, n_batch)
    return bound(kernel, inputs, n_batch)


def bound(kernel: Kernel, inputs: Any, n_batch: int) -> list[Array]:
    """`apply`, always through the primitive, so that the results are JAX arrays on the inputs' device."""
    require_jax()
    leaves, structure = jax.tree.flatten(inputs)
    varying = frozenset().union(*(_varying(jax.typeof(x)) for x in leaves if isinstance(x, jax.core.Tracer)))
    if varying:  # inside a caller's shard_map, which wants all operands to vary alike
        leaves = [jax.lax.pcast(x, tuple(varying - _varying(jax.typeof(x))), to="varying") for x in leaves]
    return primitive.bind(*leaves, kernel=kernel, structure=structure, n_batch=n_batch)


def batch_of(leaves: Sequence[Any], n_batch: int) -> tuple[int, ...]:
    shapes = {x.shape[:n_batch] for x in leaves}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def _as_table(xp: Any, x: Any, batch: tuple[int, ...]) -> tuple[Any, Any]:
    """`x` with one batch axis, and each row's index along it: None if every row has an entry of its own."""
    own = x.shape[: len(batch)]
    table = x.reshape(math.prod(own), *x.shape[len(batch) :])
    if own == batch:
        return table, None
    return table, xp.broadcast_to(xp.arange(len(table), dtype=np.int32).reshape(own), batch).reshape(-1)


def _varying(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying


def _row_shapes(leaves: Sequence[Any], kernel: Kernel, structure: Any, n_batch: int) -> list[Any]:
    types = tuple((x.shape[n_batch:], x.dtype) for x in leaves)
    return _cached_row_shapes(kernel, structure, types, x64_enabled())


@functools.lru_cache(512)
@plainly
def _cached_row_shapes(kernel: Kernel, structure: Any, types: tuple[Any, ...], x64: bool) -> list[Any]:
    """Stored too, since tracing a tier only for its shapes would be most of the wait for a stored kernel."""
    function = kernel.tiers[0].function

    def trace() -> list[Any]:
        leaves = [jax.ShapeDtypeStruct((*shape, SMALLEST_BLOCK), dtype) for shape, dtype in types]
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            outputs = jax.eval_shape(function, jax.tree.unflatten(structure, leaves))[0]
        return [(x.shape[:-1], x.dtype) for x in jax.tree.leaves(outputs)]

    return [jax.ShapeDtypeStruct(*x) for x in remembered(("shapes", function, str(structure), types), trace)]


def _batch_spec(avals: Sequence[Any], n_batch: int) -> tuple[Any, tuple[Any, ...]]:
    """The aval whose type says most about how the batch axes are sharded, and what it says."""
    aval = max(
        avals, key=lambda x: (sum(axis is not None for axis in x.sharding.spec[:n_batch]), not x.sharding.mesh.empty)
    )
    return aval, tuple(aval.sharding.spec[:n_batch])


@primitive.def_abstract_eval
def _abstract(*avals: Any, kernel: Kernel, structure: Any, n_batch: int) -> list[Any]:
    (like, spec), batch = _batch_spec(avals, n_batch), batch_of(avals, n_batch)
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec(*spec))
    shapes = _row_shapes(avals, kernel, structure, n_batch)
    return [like.update(shape=batch + x.shape, dtype=x.dtype, weak_type=False, sharding=sharding) for x in shapes]


def _traced(*leaves: Array, kernel: Kernel, structure: Any, n_batch: int, way: Schedule, mesh: Any = None) -> Any:
    batch = batch_of(leaves, n_batch)
    n_rows = math.prod(batch)
    if not n_rows:
        return [jnp.zeros(batch + x.shape, x.dtype) for x in _row_shapes(leaves, kernel, structure, n_batch)]
    pairs = [_as_table(jnp, x, batch) for x in leaves]

    def run(tables: list[Any], rows: list[Array]) -> list[Array]:
        def looked_up(tier: Tier, block: list[Array]) -> tuple[Any, Array]:
            block = [
                x if table is None else jnp.moveaxis(table[x], 0, -1) for table, x in zip(tables, block, strict=True)
            ]
            return tier.function(jax.tree.unflatten(structure, block))

        tiers = [dataclasses.replace(tier, function=functools.partial(looked_up, tier)) for tier in kernel.tiers]
        return jax.tree.leaves(run_traced(tiers, rows, way))

    if mesh is not None:
        spec = PartitionSpec(mesh.axis_names)
        run = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)
    rows = [pad_rows(table if index is None else index, 1 if mesh is None else mesh.size) for table, index in pairs]
    outputs = run([None if index is None else table for table, index in pairs], rows)
    return [x[:n_rows].reshape(batch + x.shape[1:]) for x in outputs]


@plainly
def _lower(context: Any, *operands: Any, way: Schedule, **settings: Any) -> Any:
    run: Any = functools.partial(_traced, way=way, **settings)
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
            own = tuple(
                PartitionSpec(*(x if n > 1 else None for x, n in zip(spec, leaf.shape, strict=False)))
                for leaf in leaves
            )
            leaves = jax.reshard(leaves, tuple(NamedSharding(mesh, x) for x in own))
            return jax.shard_map(local, mesh=mesh, in_specs=own, out_specs=rows, check_vma=False)(*leaves)
    elif mesh.size > 1:
        run = functools.partial(run, mesh=mesh)
    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


mlir.register_lowering(primitive, functools.partial(_lower, way="accelerator"))
mlir.register_lowering(primitive, functools.partial(_lower, way="cpu"), platform="cpu")
_bind_compiled = jax.jit(primitive.bind, static_argnames=("kernel", "structure", "n_batch"))


def is_sharded(x: Any) -> bool:
    if isinstance(x, np.ndarray | jax.core.Tracer):
        return False
    return isinstance(x, jax.Array) and x.sharding.num_devices > 1


_as_it_is = jax.jit(lambda x: x)  # several times quicker than `device_put`, but compiled for each shape


def committed_device(arrays: Iterable[Any]) -> Any:
    """The one device that the caller put any of `arrays` on."""
    for x in arrays:
        if not isinstance(x, np.ndarray | jax.core.Tracer) and getattr(x, "committed", False) and not is_sharded(x):
            return next(iter(x.devices()))
    return None


def to_jax(x: Any, device: Any = None, one_row: bool = False) -> Array:
    if has_lost_jax():
        return x
    if device is not None and not isinstance(x, jax.core.Tracer):
        return jax.device_put(x, device)
    return x if isinstance(x, jax.Array) else (_as_it_is if one_row else jax.device_put)(x)


def _for_the_host(leaves: Sequence[Any], n_batch: int) -> bool:
    n_rows = math.prod(batch_of(leaves, n_batch))
    if n_rows and never_compiles():  # even asking which devices there are would start JAX's threads
        return True
    if not n_rows or jax.default_backend() != "cpu" or any(map(is_sharded, leaves)):
        return False
    return n_rows < _FEWEST_TO_SHARD or jax.local_device_count() < 2


def on_the_host(leaves: Sequence[Any], kernel: Kernel, structure: Any, n_batch: int) -> list[np.ndarray]:
    batch = batch_of(leaves, n_batch)
    pairs = (_as_table(np, np.asarray(x), batch) for x in leaves)
    rows = [table if index is None else Repeated(table, index) for table, index in pairs]
    return [x.reshape(batch + x.shape[1:]) for x in run_on_host(kernel.tiers, structure, rows)]


@primitive.def_impl
@plainly
def _concrete(*leaves: Any, kernel: Kernel, structure: Any, n_batch: int) -> list[Array]:
    device, batch = committed_device(leaves), batch_of(leaves, n_batch)
    if _for_the_host(leaves, n_batch):
        return [to_jax(x, device) for x in on_the_host(leaves, kernel, structure, n_batch)]
    n_rows = math.prod(batch)
    if not n_rows or any(map(is_sharded, leaves)) or any(x.shape[:n_batch] != batch for x in leaves):
        return _bind_compiled(*leaves, kernel=kernel, structure=structure, n_batch=n_batch)
    devices = jax.local_devices() if n_rows >= _FEWEST_TO_SHARD and device is None else []
    # Four sizes to a doubling: few compilations, and little padding.
    multiple = max(1 << max(n_rows.bit_length() - 3, 0), SMALLEST_BLOCK) * max(len(devices), 1)
    padded = [pad_rows(jnp.reshape(x, (n_rows, *x.shape[n_batch:])), multiple) for x in leaves]
    if len(devices) > 1:
        padded = jax.device_put(padded, NamedSharding(Mesh(devices, ("rows",)), PartitionSpec("rows")))
    results = _bind_compiled(*padded, kernel=kernel, structure=structure, n_batch=1)
    return [x[:n_rows].reshape(batch + x.shape[1:]) for x in results]


def _batch(leaves: Sequence[Array], axes: Sequence[Any], *, n_batch: int, **settings: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    shareable = settings["kernel"].transpose is None  # a matrix that the rows share, unless it is a tangent
    leaves = [
        jnp.broadcast_to(x, (1 if shareable and x.ndim > n_batch + 1 else size, *x.shape))
        if axis is None
        else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(leaves, axes, strict=True)
    ]
    outputs = primitive.bind(*leaves, n_batch=n_batch + 1, **settings)
    return outputs, [0] * len(outputs)


batching.primitive_batchers[primitive] = _batch
