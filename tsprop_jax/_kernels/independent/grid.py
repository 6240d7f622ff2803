"""The paper's Eq. 5 on one grid that all of a row's arms share: the fast path.

Arm k takes position l with probability ∫ f_k(x) P(exactly l other arms exceed x) dx. `plan` places the nodes,
`nodes` gives each arm's density and CDF there, and `counts` gives the chance under the integral.

These kernels are accurate in absolute terms. Each also returns which rows it vouches for. It gives a row up if:

- the row needs more than `most_nodes`, or has a known reward, whose density is a point;
- all arms were asked for, and their chances at some position do not add up to 1;
- one arm was asked for, and its chance is so small that an absolute error would be a large relative one.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from tsprop_jax._kernels.backend import once, xp
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.independent import counts, plan
from tsprop_jax._kernels.independent.arms import Arms, Family, flux_gradient, sum_arms
from tsprop_jax._kernels.independent.nodes import Nodes, integrate
from tsprop_jax._kernels.independent.plan import Accuracy
from tsprop_jax._kernels.special.floats import by_precision, or_nan

# Each pair is for float32 and float64. Densities and crowding come from the Fourier transform of the integrand on
# thousands of random rows, and are checked by `tests/search.py`.
_ALL_ARMS = Accuracy(5.3, 0.88, 0.45), Accuracy(7.1, 1.35, 0.55)
_ONE_ARM = Accuracy(6.3, 0.88, 0.45), Accuracy(8.3, 1.35, 0.55)
_DENSITY_FOR_CDFS = 1.45, 2.6  # CDFs from densities need more nodes than the integral itself does
_CDF_ERROR = 5e-7, 2e-11  # of those CDFs
_LARGEST_SHORTFALL = 3e-6, 5e-11  # of a position's sum from 1
_RAREST = 1e-5, 1e-7  # the least probability of one arm that the reach is enough for


def _accuracy(arms: Arms, pair: tuple[Accuracy, Accuracy]) -> Accuracy:
    accuracy = by_precision(arms.width, *pair)
    least = by_precision(arms.width, *_DENSITY_FOR_CDFS) if arms.family._from_densities else 0.0
    return accuracy._replace(reach=plan.widened(accuracy.reach, arms.n_arms), least_density=least)


def _for_all_arms(arms: Arms, pair: tuple[Accuracy, Accuracy], depth: int) -> plan.Grid:
    accuracy = _accuracy(arms, pair)
    last = None if depth == 1 else xp.minimum(arms.mask.sum(0), depth).astype(arms.width.dtype) - 1
    extent = plan.extent(arms, accuracy.reach, last, depth)
    return plan.grid(arms, extent.centre, arms.mask & (extent.end > 0), arms.largest(extent.end), accuracy, last)


def slate(family: Family, block: Block, *, depth: int, most_nodes: int) -> tuple[Array, Array]:
    """P(arm k takes position l) as [arm, l, row], and which rows are settled."""
    arms = Arms(family, block)

    careful = counts.need_care(arms)

    def terms(nodes: Nodes) -> list[Array]:
        cdf, sf = nodes.cdf, nodes.sf
        if depth == 1:
            return [nodes.pdf / cdf * (counts.all_above(cdf, sf, 1, careful)[0] / nodes.rate)]
        mass = once(nodes.pdf / nodes.rate)
        return [mass * chance for chance in counts.others_above(cdf, sf, depth, careful)[0]]

    sums, usable = integrate(arms, _for_all_arms(arms, _ALL_ARMS, depth), terms, most_nodes, fine=careful)
    p = once(xp.where(arms.mask, xp.stack(sums, 1) / arms.width, 0))
    filled = xp.arange(depth)[:, None] < arms.mask.sum(0)
    total = once(xp.where(filled, sum_arms(p), 1))
    settled = usable & (xp.abs(total - 1) < by_precision(p, *_LARGEST_SHORTFALL)).all(0)
    return or_nan(arms.valid, xp.where(filled, xp.minimum(p / total, 1), 0)), settled | ~arms.valid


def first_position_derivative(
    family: Family, inputs: tuple[Block, Any], *, transpose: bool, most_nodes: int
) -> tuple[Any, Array]:
    """The Jacobian of the first position's chances times parameter tangents, or its transpose times a cotangent.

    Arms k and j trade probability at the rate f_k f_j prod(other F) (v_k - v_j), which is symmetric.
    """
    block, given = inputs
    arms = Arms(family, block, gradient=True)
    grid, careful = _for_all_arms(arms, _ONE_ARM, 1), counts.need_care(arms)

    def terms(nodes: Nodes) -> Any:
        hazard, weight = (
            nodes.pdf / nodes.cdf / arms.width,
            counts.all_above(nodes.cdf, nodes.sf, 1, careful)[0] / nodes.rate,
        )

        def trade(v: Array) -> Array:
            v = jnp.where(arms.mask, v, 0)
            return hazard * weight * (v * sum_arms(hazard) - sum_arms(v * hazard))

        if transpose:
            return tuple(trade(given) * v for v in nodes.velocities)
        return trade(
            sum((t[:, None] * v for t, v in zip(given, nodes.velocities, strict=True)), jnp.zeros_like(hazard))
        )

    total, usable = integrate(arms, grid, terms, most_nodes, fine=careful)
    # An arm's trade with itself cancels only to rounding, which matters when it is much the narrowest.
    alike = arms.largest(arms.width) < by_precision(arms.width, 1e2, 1e4) * grid.knee
    return or_nan(arms.valid, total if transpose else total[:, None]), (usable & alike[0]) | ~arms.valid


def _for_one_arm(arms: Arms, position: Array | None, depth: int) -> plan.Grid:
    accuracy = _accuracy(arms, _ONE_ARM)
    centre, start, end = plan.extent(arms, accuracy.reach, position, depth)
    if arms.family._from_densities:  # which are summed from the right, so the grid must reach every arm's end
        return plan.grid(arms, centre, arms.mask & (end > 0), arms.largest(end), accuracy, position)
    if depth > 1:  # the grid need only span the played arm
        edge = xp.maximum(arms.of_played(start), 0)
        centre, start, end = centre - edge, start - edge, end - edge
    own_end = arms.of_played(end)
    return plan.grid(arms, centre, arms.mask & (end > 0) & (start < own_end), own_end, accuracy, position)


def _at(chances: Any, position: Any) -> Array:
    """Each row's entry of a sequence of counts, or 0 if it has none."""
    return sum((xp.where(position == i, chances[i], 0) for i in range(len(chances))), xp.zeros_like(chances[0]))


def log_propensity(family: Family, block: Block, *, depth: int, gradient: bool, most_nodes: int) -> tuple[Any, Array]:
    """log P(the played arm takes its position) and, if asked, its gradient in each parameter."""
    arms = Arms(family, block, gradient=gradient)
    asked: Any = 0 if block.position is None else block.position
    possible = (asked < xp.minimum(arms.mask.sum((0, 1)), depth)) & (arms.played & arms.mask).any((0, 1))
    position: Any = None if depth == 1 else xp.where(possible & arms.valid, asked, 0).astype(arms.width.dtype)

    careful = counts.need_care(arms)

    def terms(nodes: Nodes) -> Any:
        assert nodes.own_pdf is not None
        cdf, sf, own = nodes.cdf, nodes.sf, nodes.own_pdf / nodes.rate
        chances = counts.all_above(cdf, sf, depth + family._from_densities, careful)
        if depth == 1:
            mass, exposure = chances[0] * own, chances[-1] * own
        else:
            mass, exposure = (
                once(_at(chances, position)) * own,
                (_at(chances, position - 1) + _at(chances, position + 1)) * own,
            )
        if not gradient:
            return mass, exposure if family._from_densities else None, []
        if depth == 1:
            crossing = once(mass) / cdf
        else:
            others = counts.others_above(cdf, sf, depth, careful)[0]
            crossing = (_at(others, position) - _at(others, position - 1)) * own
        slopes = flux_gradient(arms, nodes.velocities, once(nodes.pdf * crossing * per_width))
        return mass, exposure if family._from_densities else None, slopes

    per_width = 1 / arms.width
    grid = _for_one_arm(arms, position, depth)
    (total, exposure, slopes), usable = integrate(
        arms, grid, terms, most_nodes, one_arm=True, fine=careful or depth > 1
    )
    log_p = xp.log(total / arms.of_played(arms.width)[0])
    settled = usable & possible & (xp.exp(log_p) > by_precision(total, *_RAREST))
    if exposure is not None:  # an error in a CDF moves this much probability, per unit, to or from the next position
        first = by_precision(total, 1e-4, 1e-8) * xp.maximum(-log_p, 1)
        allowed = xp.where(asked == 0, xp.minimum(first, 1e-3), by_precision(total, 1e-3, 1e-6))
        settled &= by_precision(total, *_CDF_ERROR) * exposure < 0.5 * allowed * total
    result = xp.minimum(log_p, 0), tuple(slope.by_arm(arms) / total for slope in slopes)
    return or_nan(arms.valid, result), settled | ~arms.valid
