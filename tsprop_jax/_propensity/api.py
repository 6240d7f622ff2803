"""Propensities of a Thompson sampling policy, and its draws."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsprop_jax._checks import is_traced
from tsprop_jax._kernels import draws
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import boxes, genz
from tsprop_jax._posteriors import Independent, Posterior
from tsprop_jax._propensity import methods
from tsprop_jax._propensity.arrays import for_each, library
from tsprop_jax._propensity.request import Request, check_dimension
from tsprop_jax._runtime.rowwise import apply

_TRACED_DEPTH = 3  # positions that the grid serves when the deepest is not known until run time


def _one_arm(request: Request, block: Block, *, depth: int = 1, relative: bool = True) -> Any:
    assert block.action is not None
    kind = request.family, request.n_arms, request.double
    if request.method == "qmc":
        check_dimension(request.n_arms, "arms")
        goal = genz.Goal(float(request.tolerance or genz.DEFAULT_TOLERANCE), relative, strict=True)
        kernel = methods.box(boxes.winning_box, max(request.n_arms - 1, 1), goal, True)
    elif request.method == "closed_form":
        kernel = methods.beta_sums(*kind, relative)
    else:
        kernel = methods.one_arm(*kind, depth, min(depth, _TRACED_DEPTH) if is_traced(block.position) else depth)
    return apply(kernel, block, block.action.ndim)[0]


def _every_arm(request: Request) -> Any:
    """[..., arm, position]."""
    n_batch = len(request.batch)
    if request.method == "quadrature":
        kernel = methods.slate(request.family, request.n_arms, request.double, request.n_positions)
        return apply(kernel, request.block(), n_batch)[0]
    if request.n_positions > 1:
        raise _no_correlated_slates()
    log_p = _one_arm(request, for_each(request.block(), n_batch, action=np.arange(request.n_arms)), relative=False)
    return library(log_p).exp(log_p)[..., None]


def propensities(
    posterior: Posterior, *, mask: Any = None, method: str = "auto", tolerance: float | None = None
) -> Array:
    """The probability that each arm has the largest draw, as [..., K].

    The absolute error is at most 2e-6 for Normal arms and 1e-5 for other independent arms (1e-10 and 1e-9
    in float64), and `tolerance` (2e-4 by default) for correlated arms. To divide by a propensity, use
    `log_propensity`, which is accurate for rare arms too.

    Args:
        posterior: a `Normal`, `Beta`, or any other of this package's posteriors.
        mask: True where an arm is available. A masked arm gets exactly 0, and its parameters are ignored.
        method: "auto", "quadrature" (independent arms), "qmc" (normal arms) or "closed_form" (whole-number Beta).
        tolerance: the absolute error that "qmc" must reach.

    >>> import tsprop_jax as tp
    >>> [round(float(p), 5) for p in tp.propensities(tp.Normal([0, 1], [1, 1]))]
    [0.23975, 0.76025]
    """
    request = Request(posterior, mask, method=method, tolerance=tolerance)
    return request.finished(_every_arm(request)[..., 0])


def slate_propensities(posterior: Posterior, n_positions: int, *, mask: Any = None) -> Array:
    """The probability that arm k has the (l + 1)-th largest draw, as [..., K, n_positions].

    The accuracy is that of `propensities`. Positions past the number of available arms get 0.

    >>> import tsprop_jax as tp
    >>> [round(float(p), 4) for p in tp.slate_propensities(tp.Beta([2, 1], [1, 1]), 2)[0]]
    [0.6667, 0.3333]
    """
    request = Request(posterior, mask, n_positions=n_positions)
    return request.finished(_every_arm(request))


class _UnsupportedError(NotImplementedError, ValueError):
    pass


def _no_correlated_slates() -> Exception:
    return _UnsupportedError("slates of correlated arms (MultivariateNormal) are not supported: only position 0 is")


def _depth(request: Request) -> int:
    """One more than the deepest position asked for, rounded up so that few kernels are compiled."""
    position = request.indices.get("position", 0)
    if is_traced(position):
        return request.n_arms if request.method == "quadrature" else 1
    deepest = int(np.asarray(position).max(initial=0))
    return min(deepest + 1 if deepest < 4 else 1 << deepest.bit_length(), request.n_arms)


def log_propensity(
    posterior: Posterior,
    action: Any,
    *,
    position: Any = None,
    mask: Any = None,
    method: str = "auto",
    tolerance: float | None = None,
) -> Array:
    """The log of the probability that the policy puts `action` at `position` (counted from 0), as [...].

    Accurate however rare the action: for independent Normal arms the error is at most 1e-5 max(1, |log p|)
    down to p = 1e-250. An action that cannot happen, such as a masked one, gets -inf and a zero gradient.
    The other arguments are those of `propensities`.

    >>> import tsprop_jax as tp
    >>> round(float(tp.log_propensity(tp.Normal([0, 40], [1, 1]), 0)), 1)
    -404.3
    """
    if action is None:
        raise TypeError("action must hold integers, not None")
    request = Request(posterior, mask, action=action, position=position, method=method, tolerance=tolerance)
    depth = _depth(request)
    if request.method != "quadrature" and depth > 1:
        if not isinstance(posterior, Independent):
            raise _no_correlated_slates()
        raise ValueError(f'method={method!r} covers position 0 only; use "quadrature"')
    if request.repeats_policies(request.n_arms * depth):
        return request.finished(_from_table(request, depth))
    log_p = _one_arm(request, request.block("action", *["position"] * (depth > 1)), depth=depth)
    if position is not None and depth == 1:
        xp = jnp if jnp in (library(log_p), library(position := request.indices["position"])) else np
        log_p = xp.where(xp.asarray(position) == 0, log_p, xp.asarray(np.nan, log_p.dtype))
    return request.finished(log_p)


def _from_table(request: Request, depth: int) -> Any:
    """Computes each posterior's every arm and position once, then looks the events up."""
    batch, n_arms = request.policy_batch, request.n_arms
    actions, positions = np.divmod(np.arange(n_arms * depth), depth)
    cases = {"action": actions} | ({"position": positions} if depth > 1 else {})
    table = _one_arm(request, for_each(request.block(), len(batch), **cases), depth=depth)
    action, position = request.indices["action"], request.indices.get("position", np.int32(0))
    xp = jnp if jnp in map(library, (table, action, position)) else np
    action, position = xp.asarray(action), xp.asarray(position)
    good = (action >= 0) & (action < n_arms) & (position >= 0) & (position < depth)
    case = xp.where(good, action.astype(np.int32) * depth + position.astype(np.int32), 0)
    row = np.arange(math.prod(batch), dtype=np.int32).reshape(batch)
    return xp.where(good, xp.asarray(table).reshape(-1, n_arms * depth)[row, case], xp.asarray(np.nan, table.dtype))


@functools.partial(jax.jit, static_argnames=("family", "n_batch", "n_positions"))
def _draw(key: Array, block: Block, family: Any, n_batch: int, n_positions: int | None) -> Array:
    batch = block.parameters[0].shape[:n_batch]
    rows = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(-1, *x.shape[n_batch:]), 0, -1), jax.lax.stop_gradient(block))
    arms = draws.top_arms(family, key, rows, n_positions or 1).T
    return arms.reshape(batch if n_positions is None else (*batch, n_positions))


def sample(key: Array, posterior: Posterior, *, n_positions: int | None = None, mask: Any = None) -> Array:
    """The actions that the policy plays, one draw per row: [...], or [..., n_positions] for slates.

    Ties split evenly. A position past the available arms, or a bad row under a trace, gets -1.

    >>> import jax, tsprop_jax as tp
    >>> tp.sample(jax.random.key(0), tp.Normal([0, 100, 50], 1), n_positions=2).tolist()
    [1, 2]
    """
    request = Request(posterior, mask, n_positions=1 if n_positions is None else n_positions)
    request.check_values()
    return _draw(key, request.block(), request.family, len(request.batch), n_positions and request.n_positions)
