"""Normal box probabilities by Genz's method (1992): draw each variable inside its limits, and average the masses."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels import bivariate, sobol, truncated
from tsprop_jax._kernels.arms import Block
from tsprop_jax._kernels.boxes import Box
from tsprop_jax._kernels.conditioning import Chain, factorise, minimax_tilt
from tsprop_jax._kernels.floats import epsilon, log_zero, or_nan, two_sum

DEFAULT_TOLERANCE = 2e-4
RELATIVE_PROMISE = 0.02
_COVERAGE = 3.5  # standard errors: 99% for Student's t on 8 replicates
_MARGIN = 0.5  # of the tolerance to aim for, since stopping at the first small estimate favours lucky ones
_SINGULAR_CHUNKS = 32  # a singular box can be a sliver that fewer points would miss altogether
_OPTIONAL_CHUNKS = 64  # the most that is spent on accuracy beyond the promise


class Goal(NamedTuple):
    tolerance: float
    relative: bool  # whether small probabilities need relative accuracy too
    strict: bool  # whether a row that misses the goal becomes NaN

    @property
    def most_chunks(self) -> int:
        return 1 << (11 if self.tolerance > 1e-5 else 14)


def _log_weights(chain: Chain, last: Array, tilt: Array, points: Array, simple: bool) -> Array:
    """Genz's integrand for one row at each point. `simple` promises full rank and no lower limits."""

    def draw(state: tuple[Array, Array], i: Array) -> tuple[Array, Array]:
        drawn, log_weight = state  # each constraint's sum so far
        if simple:
            z, log_mass = truncated.draw_below(chain.upper[i] - tilt[i] - drawn[i], points[i])
        else:
            own = (last == i)[:, None]
            lower = jnp.where(own, chain.lower[:, None] - drawn, -jnp.inf).max(0)
            upper = jnp.where(own, chain.upper[:, None] - drawn, jnp.inf).min(0)
            z, log_mass = truncated.draw_between(lower - tilt[i], upper - tilt[i], points[i])
        return drawn + chain.factor[i][:, None] * (z + tilt[i]), log_weight + log_mass - tilt[i] * (z + tilt[i] / 2)

    def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        return (draw(state, i) if simple else lax.cond(i <= last[-1], draw, lambda s, _: s, state, i)), None

    return lax.scan(step, (jnp.zeros_like(points), jnp.zeros_like(points[0])), jnp.arange(len(points)))[0][1]


class _Sums(NamedTuple):
    chunks: Array
    shift: Array  # the sums are of exp(log weight - shift)
    replicates: Array
    lost: Array
    slopes: Any


def _average(row: tuple[Chain, Array, Array, Array, Array], goal: Goal, simple: bool, gradient: bool) -> Any:
    """One row's log probability, relative error, number of points and gradient. Doubles the points as needed."""
    chain, last, tilt, seed, wanted = row
    n, dtype = len(last), tilt.dtype
    singular = last[-1] < n - 1

    def add_chunk(sums: _Sums) -> _Sums:
        points = sobol.chunk(sums.chunks, seed, n, goal.most_chunks, dtype)
        log_weights = functools.partial(_log_weights, last=last, tilt=tilt, points=points, simple=simple)
        logs, pull = jax.vjp(log_weights, chain) if gradient else (log_weights(chain), None)
        shift = lax.stop_gradient(jnp.maximum(sums.shift, logs.max()))
        weights, earlier = jnp.exp(logs - shift), jnp.exp(sums.shift - shift)
        total = two_sum(sums.replicates * earlier, weights.reshape(sobol.REPLICATES, -1).sum(1) + sums.lost * earlier)
        slopes = (
            () if pull is None else jax.tree.map(lambda old, new: old * earlier + new, sums.slopes, pull(weights)[0])
        )
        return _Sums(sums.chunks + 1, shift, *total, slopes)

    def estimate(sums: _Sums) -> tuple[Array, Array]:
        mean = jnp.maximum(sums.replicates.mean(), jnp.finfo(dtype).tiny)
        relative = _COVERAGE * (sums.replicates / mean).std(ddof=1) / sobol.REPLICATES**0.5
        return sums.shift + jnp.log(mean * sobol.REPLICATES / (sobol.CHUNK * sums.chunks.astype(dtype))), relative

    def unfinished(sums: _Sums) -> Array:
        log_p, relative = estimate(sums)
        p, optional = jnp.exp(log_p), sums.chunks < _OPTIONAL_CHUNKS
        more = (sums.chunks & (sums.chunks - 1) != 0) | (p * relative > _MARGIN * goal.tolerance)
        more |= singular & (last[-1] > 0) & (sums.chunks < jnp.where(p < 100 * goal.tolerance, _SINGULAR_CHUNKS, 4))
        if goal.relative:
            more |= (relative > _MARGIN * min(RELATIVE_PROMISE, 100 * goal.tolerance)) & (optional | ~singular)
        if gradient:
            more |= (p * relative > 2e-3 * jnp.minimum(p, 1 - p)) & optional | (sums.chunks < 2)
        return wanted & ((sums.chunks == 0) | more & (sums.chunks < goal.most_chunks))

    zeros = jnp.zeros(sobol.REPLICATES, dtype)
    slopes = jax.tree.map(jnp.zeros_like, chain) if gradient else ()
    sums = lax.while_loop(
        unfinished, add_chunk, _Sums(jnp.int32(0), jnp.array(log_zero(tilt), dtype), zeros, zeros, slopes)
    )
    return *estimate(sums), sobol.CHUNK * sums.chunks, jax.tree.map(lambda x: x / sums.replicates.sum(), sums.slopes)


def _each_row(function: Callable[[Any], Any], rows: Any) -> Any:
    """On a CPU each row stops as soon as it may; an accelerator needs them side by side to be full."""
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), rows)
    results = lax.map(function, rows) if jax.default_backend() == "cpu" else jax.vmap(function)(rows)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)


def log_probability(
    make_box: Callable[[Block], Box], block: Block, *, goal: Goal, simple: bool, gradient: bool
) -> tuple[Any, Array]:
    """((log probability, absolute error), gradient), and which rows are settled.

    `block.position` holds the seed. With `simple`, rows that are singular are left unsettled.
    """

    def prepare(parameters: tuple[Array, ...]) -> tuple[Any, Any]:
        box = make_box(block._replace(parameters=parameters))
        result, last = (bivariate.log_probability(box), None) if len(box.upper) <= 2 else factorise(box)
        return result, (box, last)

    prepared, pull, (box, last) = jax.vjp(prepare, block.parameters, has_aux=True)
    n, settled = len(box.upper), jnp.ones_like(box.valid)
    if last is None:
        log_p, relative, slopes = prepared, jnp.zeros_like(prepared), jnp.ones_like(prepared)
        singular, unseen = ~settled, jnp.zeros_like(prepared)
    else:
        singular = last[-1] < n - 1
        settled = ~singular if simple else settled
        seed = jnp.zeros(settled.shape, jnp.uint32) if block.position is None else block.position
        row = prepared, last, minimax_tilt(prepared, ~singular), seed, settled
        log_p, relative, n_points, slopes = _each_row(lambda row: _average(row, goal, simple, gradient), row)
        unseen = jnp.where(last[-1] > 0, 3 / n_points.astype(log_p.dtype), 0)  # the rule of three

    log_p = jnp.minimum(log_p + box.log_factor, 0)
    never = log_p < log_zero(log_p) / 2
    error = jnp.exp(log_p) * (relative + epsilon(log_p) * (4 + n + 2 * jnp.abs(log_p)))
    error = jnp.where(never, jnp.where(box.log_factor < log_zero(log_p) / 2, 0, unseen), error)
    good = box.valid
    if goal.strict:
        good &= never | (error <= goal.tolerance)
        if goal.relative:  # below 1e-12, the log still has many digits while the estimate is of the right size
            good &= never | singular | (relative <= jnp.where(log_p > -27.7, RELATIVE_PROMISE, 1))
    gradients = tuple(jnp.where(never, 0, x) for x in pull(slopes)[0]) if gradient else ()
    return or_nan(good, ((jnp.where(never, -jnp.inf, log_p), error), gradients)), settled
