"""Two Normal arms, as in an A/B test. The difference of their draws is normal, so each chance is one normal CDF.

The formula is exact, and keeps its relative accuracy in the tails, so no row is given up.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tsprop_jax._kernels.backend import once, stop_gradient, xp
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.independent.arms import Tail
from tsprop_jax._kernels.special import gaussian
from tsprop_jax._kernels.special.floats import or_nan


class _Pair(NamedTuple):
    valid: Array
    available: tuple[Any, Any]  # whether each arm is
    lead: Array  # of arm 0 over arm 1, in standard deviations of their difference. Infinite if the order is certain
    spread: Array  # that standard deviation, or 1 where the lead cannot change
    scales: tuple[Array, Array]
    moves: Array  # whether the lead can change

    def tail(self, sign: Any = 1) -> Tail:
        z = gaussian.clip(sign * self.lead)
        return Tail(gaussian.log_pdf(z), gaussian.mills(z), z < 0)

    def slopes(self, rate: Array) -> tuple[Array, Array]:
        """The gradient in `loc` and in `scale` of something that grows with the lead at `rate`."""
        moves = self.moves & (rate != 0)
        by_loc = xp.where(moves, rate / self.spread, 0)
        by_spread = -by_loc * xp.where(moves, self.lead, 0)
        return xp.stack([by_loc, -by_loc]), xp.stack([by_spread * (scale / self.spread) for scale in self.scales])


def _pair(family: Any, block: Block) -> _Pair:
    block = once(block)  # or XLA makes scalar code, by fusing in the slicing of the block
    (loc, scale), lost = block.parameters, block.lost[0]
    accepted = family._accepts(block.parameters)
    available: Any = (True, True) if block.mask is None else (block.mask[0], block.mask[1])
    if block.mask is None:
        valid = accepted[0] & accepted[1]
    else:
        valid = (accepted[0] | ~available[0]) & (accepted[1] | ~available[1]) & (available[0] | available[1])
        loc, scale = xp.where(block.mask, loc, 0), xp.where(block.mask, scale, 0)
    for index in (block.action, block.position):
        if index is not None:
            valid &= (index == 0) | (index == 1)

    half_gap = loc[0] / 2 - loc[1] / 2  # halves, so that no finite rewards overflow
    if lost is not None:
        half_gap += (lost[0] - lost[1]) / 2
    larger = stop_gradient(xp.maximum(scale[0], scale[1]))
    moves = (larger > 0) & available[0] & available[1]
    unit = xp.where(moves, larger, 1)
    length = xp.sqrt(xp.where(moves, (scale[0] / unit) ** 2 + (scale[1] / unit) ** 2, 1))
    lead = xp.where(moves | (half_gap == 0), half_gap / unit * (2 / length), xp.sign(half_gap) * jnp.inf)
    if block.mask is not None:
        lead = xp.where(available[0], xp.where(available[1], lead, jnp.inf), -jnp.inf)
    return _Pair(once(valid), available, once(lead), unit * length, (scale[0], scale[1]), moves)


def slate(family: Any, block: Block, *, depth: int) -> tuple[Array, Array]:
    """P(arm k takes position l) as [arm, l, row]."""
    pair = _pair(family, block)
    tail = pair.tail()
    lesser = once(or_nan(pair.valid, xp.exp(tail.log_pdf) * tail.mills))
    first = xp.stack([xp.where(tail.below, lesser, 1 - lesser), xp.where(tail.below, 1 - lesser, lesser)])
    positions = [first, first[::-1] * (pair.available[0] & pair.available[1])]
    return xp.stack(positions[:depth], 1), xp.ones_like(pair.valid)


def slate_derivative(family: Any, inputs: tuple[Block, Any], *, depth: int, transpose: bool) -> tuple[Any, Array]:
    """The Jacobian of `slate` times parameter tangents, or its transpose times a cotangent."""
    block, given = inputs
    pair = _pair(family, block)
    slopes = pair.slopes(jnp.exp(pair.tail().log_pdf))
    signs = jnp.array([[1, -1], [-1, 1]], pair.lead.dtype)[:, :depth, None]
    if transpose:
        result: Any = tuple((signs * given).sum((0, 1)) * slope for slope in slopes)
    else:
        result = signs * sum(jnp.where(x == 0, 0, x * t).sum(0) for x, t in zip(slopes, given, strict=True))
    return or_nan(pair.valid, result), jnp.ones_like(pair.valid)


def log_propensity(family: Any, block: Block, *, gradient: bool) -> tuple[Any, Array]:
    """log P(the played arm takes its position) and, if asked, its gradient in each parameter."""
    pair = _pair(family, block)
    position = 0 if block.position is None else block.position
    sign = xp.where(block.action == position, 1, -1).astype(pair.lead.dtype)  # 1 if the event is that arm 0 leads
    possible = (pair.moves | (sign * pair.lead >= 0)) & ((position == 0) | (pair.available[0] & pair.available[1]))
    tail = pair.tail(sign)
    log_p = xp.where(possible, xp.minimum(tail.log_chances()[0], 0), -jnp.inf)
    slopes = pair.slopes(sign * tail.hazards()[0]) if gradient else ()
    return or_nan(pair.valid, (log_p, slopes)), xp.ones_like(pair.valid)
