"""Shared weights: an arm's rank as a question about a few standard normals z.

With rewards loc + factor @ z, the played arm is ahead of rival j where lead_j + slope_j . z > 0. Each slope is scaled
to length 1, so a lead is in standard deviations. The arm wins in the polytope where it is ahead of every rival, and
takes position l where exactly l rivals are ahead of it.

A rival with the played arm's own factor is not random: it is always ahead, always behind, or tied. Those rivals
only change which ranks are asked for. Functions here take one row, but for the `from_` ones, which take a block.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.backend import matmul, repeat
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import boxes
from tsprop_jax._kernels.special import gaussian
from tsprop_jax._kernels.special.floats import by_precision, epsilon, or_nan

FAR = 1e4  # the lead over an arm that is no rival. Its slope is 0


class Faces(NamedTuple):
    lead: Array  # [rival]
    slope: Array  # [rival, weight]


class Ranks(NamedTuple):
    """The answer is `share` times the chance that from `fewest` to `most` of the faces' rivals are ahead."""

    fewest: Array
    most: Array
    share: Array  # of a tie; 0 if the position cannot be taken
    valid: Array
    served: Array  # False if the row must go to a kernel with more weights


Build = Callable[[Block], tuple[Faces, Ranks]]


def _position(block: Block) -> Array:
    assert block.action is not None
    return jnp.zeros_like(block.action) if block.position is None else block.position


def rows_first(block: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), block)


def _from_factor(row: Block) -> tuple[Faces, Ranks]:
    assert row.action is not None
    loc, factor = row.parameters
    mask = jnp.ones(loc.shape, bool) if row.mask is None else row.mask
    played, position = jnp.arange(len(loc)) == row.action, _position(row)

    def ahead(x: Array, lost: Array | None) -> Array:
        return x[row.action] - x if lost is None else ahead(x, None) + ahead(lost, None)

    margin, slope = ahead(loc, row.lost[0]), ahead(factor, row.lost[1])
    size = jnp.abs(lax.stop_gradient(slope)).sum(1)
    finite = (jnp.isfinite(loc) & jnp.isfinite(factor.sum(1)) | ~mask).all()
    valid = finite & mask.any() & played.any() & (position >= 0) & (position < len(loc))
    rival = mask & ~played & valid & (mask & played).any()
    random = rival & (size > 0)
    size = jnp.where(random, size, 1)
    slope = jnp.where(random[:, None], slope, 0) / size[:, None]  # so that squares neither overflow nor underflow
    length = jnp.sqrt(jnp.where(random, (lax.stop_gradient(slope) ** 2).sum(1), 1))
    lead = jnp.clip(jnp.where(random, margin, 0) / size / length, -FAR, FAR)
    n_ahead, n_tied, n_random = (
        x.sum(dtype=jnp.int32) for x in (rival & ~random & (margin < 0), rival & ~random & (margin == 0), random)
    )
    fewest, most = jnp.maximum(position - n_ahead - n_tied, 0), position - n_ahead
    possible = valid & (mask & played).any() & (most >= 0) & (fewest <= n_random)
    share = jnp.where(possible, 1 / (1 + n_tied).astype(loc.dtype), 0)
    faces = Faces(jnp.where(random, lead, FAR), slope / length[:, None])
    return faces, Ranks(fewest, jnp.clip(most, 0, n_random), share, valid, jnp.bool(True))


def from_factor(block: Block) -> tuple[Faces, Ranks]:
    """From `loc` and `factor`. The results have their rows first."""
    return jax.vmap(_from_factor)(rows_first(block))


def square_root(matrix: Array, width: int, noise: Array) -> Array:
    """Cholesky's factor [n, width], taking the largest variance first and stopping where the rest is `noise`."""

    def pivot(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        columns, left = state
        chosen = jnp.argmax(left / noise)
        column = matrix[chosen] - matmul(columns[:, chosen], columns)
        going = (left[chosen] > noise[chosen]) & (column[chosen] > 0)
        column = jnp.where(going, column / jnp.sqrt(jnp.where(going, column[chosen], 1)), 0)
        return (columns.at[i].set(column), left - lax.stop_gradient(column) ** 2), None

    start = jnp.zeros((width, len(matrix)), matrix.dtype), lax.stop_gradient(jnp.diagonal(matrix))
    return lax.scan(pivot, start, jnp.arange(width))[0][0].T


def _from_low_rank_covariance(width: int, row: Block) -> tuple[Faces, Ranks]:
    loc, covariance = row.parameters
    if row.mask is not None:
        covariance = jnp.where(row.mask & row.mask[:, None], covariance, 0)
    variance = lax.stop_gradient(jnp.diagonal(covariance))
    noise = 32 * epsilon(loc) * jnp.maximum(variance, jnp.finfo(loc.dtype).tiny * 1e10)
    factor = square_root((covariance + covariance.T) / 2, width, noise)
    faces, ranks = _from_factor(row._replace(parameters=(loc, factor), lost=(row.lost[0], None)))
    factor, spread = lax.stop_gradient(factor), jnp.sqrt(noise)
    rest = covariance - matmul(factor, factor.T)
    whole = (jnp.abs(rest) <= 2 * spread * spread[:, None]).all()
    # The rounding of the factor must also be small beside the played arm's difference from each rival.
    apart = ((factor - factor[row.action]) ** 2).sum(1)
    copy = (covariance == covariance[row.action]).all(1) & (apart == 0)
    if row.lost[1] is not None:
        copy &= (row.lost[1] == row.lost[1][row.action]).all(1)
    missed = jnp.abs(jnp.diagonal(rest) + rest[row.action, row.action] - 2 * rest[row.action])
    missed += 2 * epsilon(loc) * (variance + variance[row.action])
    distinct = (missed < by_precision(loc, 3e-4, 1e-7) * apart) | copy
    return faces, ranks._replace(served=whole & distinct.all())


def from_low_rank_covariance(width: int, block: Block) -> tuple[Faces, Ranks]:
    """From `loc` and a `covariance` whose rank is at most `width`. Other rows are not served."""
    return jax.vmap(lambda row: _from_low_rank_covariance(width, row))(rows_first(block))


def from_covariance(block: Block) -> tuple[Faces, Ranks]:
    """From any covariance: that of the differences from the played arm is factorised, which keeps more digits."""
    found = boxes.differences(block)

    def one_row(row: Block, margin: Array, covariance: Array, random: Array, rounding: Array) -> tuple[Faces, Ranks]:
        covariance = jnp.where(random & random[:, None], (covariance + covariance.T) / 2, 0)
        variance = jnp.where(random, lax.stop_gradient(jnp.diagonal(covariance)), 1)
        noise = jnp.minimum(jnp.maximum(8 * rounding, 32 * epsilon(margin) * variance), variance / 2)
        factor = square_root(covariance, max(len(margin) - 1, 1), jnp.where(random, noise, 1))
        return _from_factor(row._replace(parameters=(-margin, -factor), lost=(None, None)))

    parts = found.margin, found.covariance, found.random & found.valid, found.rounding
    faces, ranks = jax.vmap(one_row)(*rows_first((block, *parts)))
    return faces, ranks._replace(valid=ranks.valid & found.valid)


def generic_direction(like: Array) -> Array:
    """A unit vector that is square to no face of a designed problem."""
    direction = jnp.sin(1 + jnp.arange(like.shape[-1], dtype=like.dtype) ** 2 * 2.399963)
    return direction / jnp.linalg.norm(direction)


def pointing(mean: Array) -> Array:
    """Nearly the direction of `mean`. A line that ran exactly along a face would never feel it move."""
    line = mean + (0.02 * jnp.linalg.norm(mean) + 1e-30) * generic_direction(mean)
    line /= jnp.abs(line).max()
    return line / jnp.linalg.norm(line)


def basis(slope: Array, importance: Array, first: Array | None = None) -> tuple[Array, Array]:
    """Orthonormal axes [axis, weight] that span the slopes, and the slopes along them [axis, rival].

    After `first`, each axis is what the earlier ones left of the most important slope. Sobol points are most even
    in their first dimensions, so that is where the integrand should vary most. An axis that is not needed is 0.
    """
    n_axes = min(slope.shape[1], len(slope) - (first is None)) or 1
    spent = 8 * epsilon(slope)
    importance = importance / (importance.max() + 1e-30) + 1e-12

    def add(i: Any, vector: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        axes, along, left = state
        for _ in range(2):  # once is not enough when little is left
            vector = vector - matmul(matmul(axes, vector), axes)
        length = jnp.linalg.norm(vector)
        vector = jnp.where(length > spent, vector / length, 0)
        column = matmul(slope, vector)
        return axes.at[i].set(vector), along.at[i].set(column), left - column**2

    def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        axes, along, left = state
        chosen = jnp.argmax(jnp.where(left > spent, importance * left, left - 1))
        return add(i, slope[chosen], (axes, along, jnp.where(jnp.arange(len(left)) == chosen, -1, left)))

    left = (slope**2).sum(1)
    state = (
        jnp.zeros((n_axes, slope.shape[1]), slope.dtype),
        jnp.zeros((n_axes, len(slope)), slope.dtype),
        left - (left == 0),
    )
    state = state if first is None else add(0, first, state)
    n_given = int(first is not None)
    return repeat(n_axes - n_given, lambda i, state: step(i + n_given, state), state)[:2]


def bound(lead: Array, most: Array, depth: int) -> Array:
    """The chance is no more than this, since the arm must beat one of its `most` + 1 strongest rivals."""
    weakest = lead.min()[None] if depth == 1 else -lax.top_k(-lead, min(depth, len(lead)))[0]
    return jnp.where(jnp.arange(len(weakest)) <= most, jnp.exp(gaussian.log_cdf(weakest)), 0).sum()


class Answer(NamedTuple):
    """Of each row, before a tie is shared."""

    log_p: Array
    error: Array  # absolute
    gradient: Any  # of log_p, as `Faces`
    settled: Array


def answered(build: Build, solve: Callable[[Faces, Ranks], Answer], block: Block, gradient: bool) -> tuple[Any, Array]:
    """Runs `solve` as a tier, whose results are those of `genz.log_probability`."""
    faces, pull, ranks = jax.vjp(lambda x: build(block._replace(parameters=x)), block.parameters, has_aux=True)
    answer = solve(lax.stop_gradient(faces), ranks)
    possible = (ranks.share > 0) & (answer.log_p != -jnp.inf)
    log_p = jnp.where(possible, jnp.minimum(answer.log_p, 0) + jnp.log(ranks.share), -jnp.inf)
    slopes: tuple[Array, ...] = ()
    if gradient:
        slopes = tuple(jnp.where(possible, x, 0) for x in pull(answer.gradient)[0])
    settled = ranks.served & (answer.settled | (ranks.share == 0) | ~ranks.valid)
    return or_nan(ranks.valid & settled, ((log_p, answer.error * ranks.share), slopes)), settled
