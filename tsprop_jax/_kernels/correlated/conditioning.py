"""What Genz's method does before it draws a point: order and factorise the variables, then tilt them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tsprop_jax._kernels.correlated.boxes import Box, diagonal, standardised
from tsprop_jax._kernels.special import truncated
from tsprop_jax._kernels.special.floats import epsilon

_NEWTON_STEPS = 40  # a cap: a search that converges takes far fewer
_NEWTON_TOLERANCE = 2e-2  # standard deviations. A tilt this far off adds under 0.1% to the variance for each variable
# A conditional variance above this is never taken for rounding, however much the pivots before it have magnified that.
_MOST_SPENT, _MOST_SPENT_DOUBLE = 3e-6, 1e-11


class Chain(NamedTuple):
    """Constraints lower < factor.T @ y < upper on independent normals y, which are drawn in order."""

    lower: Array  # [constraint, row]
    upper: Array
    factor: Array  # [variable, constraint, row]; each constraint's last coefficient is 1


def factorise(box: Box) -> tuple[Chain, Array, Array]:
    """Cholesky, taking next the variable least likely to be inside its limits (Genz and Bretz, 2009).

    Also gives each constraint's last variable. A constraint whose variance runs out before its turn
    depends on earlier ones, and is folded into the limits of the last of them. Constraints come back
    in order of that variable, so at full rank constraint i belongs to variable i.

    Last comes the least conditional variance, which says how near to singular the correlations are.
    """
    lower, upper, correlation = standardised(box)
    n = len(lower)
    index, grain = jnp.arange(n)[:, None], jnp.maximum(epsilon(lower), box.grain).astype(lower.dtype)
    most_spent = jnp.where(grain > _MOST_SPENT_DOUBLE, _MOST_SPENT, _MOST_SPENT_DOUBLE)

    def pivot(state: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], Array]:
        rest, expected, noise, last = state
        waiting, variance = last == n, diagonal(rest)
        spread = jnp.sqrt(jnp.where(waiting, variance, 1))
        limits = lax.stop_gradient(((lower - expected) / spread, (upper - expected) / spread))
        chosen = (index == jnp.where(waiting, truncated.log_mass(*limits), jnp.inf).argmin(0)) & waiting

        def of_chosen(x: Array) -> Array:
            return jnp.where(chosen, x, 0).sum(-2)

        own = jnp.where(waiting.any(0), of_chosen(spread), 1)
        column = jnp.where(waiting, of_chosen(rest) / own, 0)
        noise = noise + lax.stop_gradient(column / own) ** 2 * of_chosen(noise)
        spent = variance - column**2 <= jnp.minimum(noise, most_spent)
        expected = expected + lax.stop_gradient(column) * truncated.moments(*map(of_chosen, limits))[0]
        return (
            rest - column * column[:, None],
            expected,
            noise,
            jnp.where(waiting & (chosen | spent), step, last),
        ), column

    start: tuple[Array, ...] = (
        correlation,
        jnp.zeros_like(lower),
        jnp.zeros_like(lower) + 2 * grain,
        jnp.full(lower.shape, n, jnp.int32),
    )
    (*_, last), factor = lax.scan(pivot, start, jnp.arange(n, dtype=jnp.int32))
    leading = jnp.where(index[:, None] == last, factor, 0).sum(0)
    least = jnp.where(last.max(0) < n - 1, 0, lax.stop_gradient(leading**2).min(0))
    ends = lower / leading, upper / leading
    chain = jnp.where(leading > 0, *ends), jnp.where(leading > 0, *ends[::-1]), factor / leading
    order = jnp.argsort(last, axis=0)
    lower, upper, last = (jnp.take_along_axis(x, order, 0) for x in (*chain[:2], last))
    return Chain(lower, upper, jnp.take_along_axis(chain[2], order[None], 1)), last, least


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan across rows, which beats a LAPACK call per small matrix. These need no pivoting."""
    index = jnp.arange(len(vector))[:, None, None]

    def eliminate(i: Array, system: Array) -> Array:
        row = system[i] / system[i, i]
        return jnp.where(index == i, row, system - system[:, i][:, None] * row)

    return lax.fori_loop(0, len(vector), eliminate, jnp.concatenate([matrix, vector[:, None]], 1))[:, -1]


def minimax_tilt(chain: Chain, wanted: Array) -> Array:
    """The mean to draw each variable around, which keeps the relative error bounded in tails (Botev, 2017).

    With m the means of the cut variables, Botev's saddle point is m = mean((C C' - I) m), and the tilt
    is (C' - I) m. Any tilt is unbiased, so where Newton's method fails there is none.
    """
    lower, upper, factor = lax.stop_gradient(chain)
    identity = jnp.eye(len(lower), dtype=lower.dtype)[..., None]
    coupling = jnp.einsum("vib,vjb->ijb", factor, factor, precision=lax.Precision.HIGHEST) - identity

    def newton(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        m, searching, steps = state
        shift = (coupling * m).sum(1)
        mean, shrinkage = truncated.moments(lower - shift, upper - shift)
        change = _solve(identity + shrinkage[:, None] * coupling, mean - m)
        moving = ~(jnp.abs((factor * change).sum(1)).max(0) < _NEWTON_TOLERANCE)
        return jnp.where(searching, m + change, m), searching & moving, steps + 1

    m, failed, _ = lax.while_loop(
        lambda s: s[1].any() & (s[2] < _NEWTON_STEPS), newton, (jnp.zeros_like(lower), wanted, 0)
    )
    return jnp.where(failed, 0, ((factor - identity) * m).sum(1))
