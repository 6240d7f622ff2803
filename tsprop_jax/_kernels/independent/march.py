"""Adaptive integration over the whole axis: the slow path, which serves any row that the grids give up.

From a starting point, the march lays panels to the right until nothing that matters is left there, and then to the
left. Each panel is integrated by a Gauss-Legendre rule. Two things limit its length:

- The integrand's last Legendre coefficients estimate the rule's error. A panel that fails is tried again, shorter.
- Panels shrink as they near any arm's centre, because no error estimate can see a narrow arm between two nodes.

A point on the axis is held as the sum of two floats, since an arm can be narrower than the gap between floats at
its centre. A row that has not finished after some hundreds of panels is given up, and its answer is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from tsprop_jax._kernels.backend import stop_gradient, while_loop, xp
from tsprop_jax._kernels.independent.arms import Arms
from tsprop_jax._kernels.special.floats import by_precision, two_sum

_NEAR_PANEL = 4.0  # the longest panel, in an arm's widths, close to its centre
_APPROACH, _RETREAT = 0.8, 2.5  # the longest panel as a share of the distance to a centre ahead, or behind
_GROWTH = 4.0  # the most that a panel grows or shrinks from one try to the next


class Point(NamedTuple):
    high: Array
    low: Array

    def moved(self, distance: Array) -> "Point":
        high, low = two_sum(self.high, distance)
        return Point(*two_sum(high, low + self.low))

    def standardised(self, arms: Arms, offsets: Any = 0) -> Array:
        return (((self.high - arms.centre) + (self.low - arms.low)) + offsets) / arms.width


class Panel(NamedTuple):
    """An integrand's verdict on one panel."""

    total: Any  # the running total with this panel in it
    error: Array  # as a share of what is allowed
    right_done: Array  # nothing that matters lies right of the last node
    left_done: Array


class _State(NamedTuple):
    at: Point
    direction: Array  # 1, then -1, then 0 when finished
    length: Array
    total: Any
    tries: Array


@functools.cache
def _rule(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(n)
    last_two = legendre.legvander(nodes, n - 1)[:, -2:].T * np.sqrt(2 * n)
    return (nodes + 1) / 2, weights / 2, last_two


def n_nodes(like: Array) -> int:
    return by_precision(like, 16, 24)


def estimate_error(terms: Array) -> Array:
    """The error of `terms.sum(-2)`, where the terms are weighted values on one panel.

    The rule's error is about the square of the last coefficients that the nodes can see.
    """
    last_two = xp.asarray(_rule(n_nodes(terms))[2], terms.dtype)
    unresolved = sum(xp.abs((terms * row[:, None]).sum(-2)) for row in last_two)
    return unresolved * xp.minimum(1, 10 * unresolved / (terms.sum(-2) + jnp.finfo(terms.dtype).tiny))


def _longest_panel(arms: Arms, at: Point, direction: Array) -> Array:
    ahead = -at.standardised(arms) * direction
    widths = xp.maximum(_NEAR_PANEL, xp.where(ahead > 0, _APPROACH * ahead, -_RETREAT * ahead))
    return xp.where(arms.mask, widths * arms.width, jnp.inf).min((0, 1))


def march(
    arms: Arms,
    panel: Callable[[Array, Array, Any], Panel],
    total: Any,
    *,
    start: Point,
    length: Array,
    wanted: Array,
    levels: int,
) -> tuple[Any, Array]:
    """Folds `panel(z, weight, total)` over the line for the `wanted` rows; also says which of them converged.

    `levels` is the most places at which narrow arms can matter, which bounds the work.
    """
    nodes, weights = (xp.asarray(x, length.dtype)[:, None] for x in _rule(n_nodes(length))[:2])
    start, first_length = stop_gradient((start, length))

    def step(state: _State) -> _State:
        length = stop_gradient(xp.minimum(state.length, _longest_panel(arms, state.at, state.direction)))
        stride = state.direction * length
        verdict = panel(state.at.standardised(arms, stride * nodes), length * weights, state.total)
        error = stop_gradient(verdict.error)
        accept = (error <= 1) & (state.direction != 0)
        turn = accept & (state.direction > 0) & verdict.right_done
        stop = accept & (state.direction < 0) & verdict.left_done
        moved = state.at.moved(xp.where(accept, stride, 0))
        factor = xp.clip(0.85 * error ** (-0.7 / len(nodes)), 1 / _GROWTH, _GROWTH)
        return _State(
            at=jax.tree.map(functools.partial(xp.where, turn), start, moved),
            direction=xp.where(turn, -1, xp.where(stop, 0, state.direction)),
            length=xp.where(turn, first_length, length * xp.where(accept, factor, xp.minimum(factor, 0.6))),
            total=jax.tree.map(functools.partial(xp.where, accept), verdict.total, state.total),
            tries=state.tries + 1,
        )

    def unfinished(state: _State) -> Array:
        return ((state.direction != 0) & (state.length > 0)).any() & (state.tries < 500 + 100 * levels)

    state = while_loop(unfinished, step, _State(start, wanted.astype(length.dtype), first_length, total, xp.int32(0)))
    return state.total, state.direction == 0
