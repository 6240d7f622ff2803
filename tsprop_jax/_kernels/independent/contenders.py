"""Runs a grid kernel on a row's contenders alone: the arms that are not wholly left of the grid's edge.

In a catalogue of hundreds of arms, a few dozen have any chance. They are gathered into `width` slots, and the kernel
runs on those. The arms that are dropped have, all together, less mass right of the edge than the grid leaves out of
ten arms' tails, so they add nothing to its error. They get a chance of 0, and a gradient of 0.

A row is given up if it has more contenders than slots, or if its played arm is not among them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tsprop_jax._kernels.backend import repeat, scan, schedule, xp
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.independent import plan
from tsprop_jax._kernels.independent.arms import Arms, Family
from tsprop_jax._kernels.special.floats import by_precision, or_nan


def _contending(arms: Arms, position: Any, depth: int) -> Array:
    reach = plan.widened(by_precision(arms.width, 6.5, 8.5), arms.n_arms)
    left, right = (z * arms.width for z in arms.family._span(arms.shape, reach, arms.width))
    centre = (arms.centre - arms.largest(arms.centre + left)) + arms.low
    rest = plan.without_highest(arms, centre + left, position, depth)[0]
    return (arms.mask & (centre + right >= arms.largest(centre + left, rest)))[:, 0]


def _running_count(kept: Array) -> Array:
    if schedule() != "cpu":
        return xp.cumsum(kept, 0, jnp.int32)
    return scan(lambda count, arm: (count + arm,) * 2, jnp.zeros(kept.shape[1], jnp.int32), kept.astype(jnp.int32))[1]


def _take(x: Array, index: Array) -> Array:
    """Each row's own entries, along the first axis."""
    if schedule() == "numpy":
        return xp.take_along_axis(x, index, 0)
    return jnp.take_along_axis(x, index, 0, mode="promise_in_bounds")


def _arm_in_each_slot(count: Array, width: int) -> Array:
    """The first arm at which `count` exceeds the slot's number, by binary search."""
    slot, n_arms = xp.arange(width, dtype=jnp.int32)[:, None], len(count)

    def narrow(i: Any, passed: Array) -> Array:
        further = passed + ((1 << (n_arms - 1).bit_length() - 1) >> i)
        return xp.where(_take(count, xp.minimum(further, n_arms) - 1) <= slot, further, passed).astype(jnp.int32)

    passed = repeat((n_arms - 1).bit_length(), narrow, xp.zeros((width, count.shape[1]), jnp.int32))
    return xp.minimum(passed, n_arms - 1)


def among_contenders(
    kernel: Callable[..., tuple[Any, Array]], width: int, family: Family, block: Block, *, depth: int, **options: Any
) -> tuple[Any, Array]:
    """What `kernel` returns for the whole block."""
    arms = Arms(family, block)
    kept = _contending(arms, depth - 1 if block.position is None else block.position, depth)
    count = _running_count(kept)
    arm = _arm_in_each_slot(count, width)
    parameters, lost = jax.tree.map(lambda x: _take(x, arm), (block.parameters, block.lost))
    usable, action = (count[-1] <= width) & ~arms.known.any((0, 1)), None
    if block.action is not None:
        played = xp.where(arms.valid, block.action, 0)[None]
        usable &= _take(kept, played)[0]
        action = _take(count, played)[0] - 1
    few = Block(parameters, lost, xp.arange(width)[:, None] < count[-1], action, block.position)
    results, settled = kernel(family, few, depth=depth, **options)

    def spread(x: Array) -> Array:
        """From slots back to arms."""
        axes = tuple(range(1, x.ndim - 1))
        slot = xp.expand_dims(xp.clip(count - 1, 0, width - 1), axes)
        return x if x.ndim == 1 else xp.where(xp.expand_dims(kept, axes), _take(x, slot), 0)

    if block.position is not None:  # the kernel would take a position past its slots for a mistake
        usable &= block.position < depth
    return or_nan(arms.valid, jax.tree.map(spread, results)), (settled & usable) | ~arms.valid
