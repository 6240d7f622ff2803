"""Propensities of a Thompson sampling policy, and its draws."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsprop_jax._kernels import draws
from tsprop_jax._kernels.block import Block
from tsprop_jax._kernels.correlated import boxes, genz
from tsprop_jax._kernels.independent import closed_form
from tsprop_jax._posteriors import Independent, Posterior
from tsprop_jax._propensity import methods
from tsprop_jax._propensity.checks import check_fits, check_values, has_nan, require, warn_of_nan
from tsprop_jax._propensity.inputs import Request, for_each, is_traced, library, working_dtype
from tsprop_jax._propensity.mvn import check_dimension, check_tolerance
from tsprop_jax._runtime.rowwise import apply

_ADVICE = {
    "quadrature": "their parameters are outside the supported range, which float64 widens",
    "qmc": "pass a larger tolerance, or enable float64",
    "closed_form": 'the alternating sum cancels there; use method="quadrature"',
}


def _choose(request: Request, method: str, tolerance: float | None) -> str:
    posterior = request.posterior
    if method not in ("auto", *posterior._methods):
        fitting = ", ".join(map(repr, ("auto", *posterior._methods)))
        raise ValueError(f"method={method!r} does not fit {type(posterior).__name__}; use one of {fitting}")
    method = posterior._methods[0] if method == "auto" else method
    check_tolerance(tolerance)
    if method == "qmc":
        check_dimension(request.n_arms, "arms")
    elif tolerance is not None:
        single, double = posterior._promise
        dtype = working_dtype(posterior._parameters)
        if tolerance < (promise := single if dtype == np.float32 else double):
            raise ValueError(f"tolerance={tolerance} is below the {promise} that {method} promises in {dtype}")
    if method == "closed_form":
        _check_counts(request)
    return method


def _check_counts(request: Request) -> None:
    if any(map(is_traced, (*request.posterior._parameters, request.mask))):
        return
    check_values(request)
    mask = np.broadcast_to(True if request.mask is None else request.mask, (*request.policy_batch, request.n_arms))
    advice = 'use method="quadrature"'
    alpha, beta = (np.where(mask, x, 0) for x in request.posterior._parameters)
    for name, counts in (("alpha", alpha), ("beta", beta)):
        require(name, counts == np.round(counts), counts, f"the closed form needs whole numbers; {advice}")
    limit, most_arms = closed_form.SIZES[-1], closed_form.MOST_ALTERNATING_ARMS
    fits = (beta.sum(-1) < limit) | ((alpha.sum(-1) < limit) & (mask.sum(-1) <= most_arms))
    demand = f"needs the betas, or with up to {most_arms} arms the alphas, to add up to less than {limit}"
    require("beta", fits, None, f"is too large: the closed form {demand}; {advice}")


def _check_positions(request: Request, n_positions: Any) -> None:
    if isinstance(n_positions, bool) or not isinstance(n_positions, numbers.Integral):
        raise TypeError(f"n_positions must be a Python integer (static under jit), not {n_positions!r}")
    if not 1 <= int(n_positions) <= request.n_arms:
        raise ValueError(
            f"n_positions is {n_positions}, but with {request.n_arms} arms it must be from 1 to {request.n_arms}"
        )


def _checked(request: Request, method: str, compute: Callable[[], Any]) -> Array:
    """Kernels make bad rows NaN; this raises for those that are concrete, and warns of any that are left."""
    for name, x in zip(request.posterior._rules, request.posterior._parameters, strict=True):
        # Narrowing would silently turn these into known rewards.
        if name in ("scale", "covariance") and isinstance(x, np.ndarray) and x.dtype == np.float64:
            values = x if name == "scale" else np.diagonal(x, axis1=-2, axis2=-1)
            if values.size and not values.min() > 1e-37:
                ignored = False if request.mask is None or is_traced(request.mask) else ~np.asarray(request.mask)
                check_fits(name, values, working_dtype(request.posterior._parameters), ignored, small_too=True)
    result = compute()
    if is_traced(result):
        check_values(request)
    elif has_nan(result):
        check_values(request)
        warn_of_nan(result, len(request.batch), _ADVICE[method])
    return result if isinstance(result, Array) else jax.device_put(result)


def _one_arm(
    posterior: Posterior, block: Block, method: str, tolerance: float | None, *, depth: int = 1, relative: bool = True
) -> Array:
    assert block.action is not None
    family: Any = type(posterior)
    n_arms = posterior.shape[-1]
    if method == "qmc":
        goal = genz.Goal(float(tolerance or genz.DEFAULT_TOLERANCE), relative, strict=True)
        kernel = methods.box(boxes.winning_box, max(n_arms - 1, 1), goal, True)
    elif method == "closed_form":
        kernel = methods.beta_sums(family, n_arms, relative)
    else:
        # Where later positions are known to be among the rows, the grid would not repay its compilation.
        kernel = methods.one_arm(family, n_arms, depth, depth == 1 or is_traced(block.position))
    return apply(kernel, block, block.action.ndim)[0]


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
    >>> [round(float(p), 4) for p in tp.propensities(tp.Normal([0, 1], [1, 1]))]
    [0.2398, 0.7602]
    """
    request = Request.of(posterior, mask)
    method, n_batch = _choose(request, method, tolerance), len(request.batch)

    def compute() -> Any:
        if method == "quadrature":
            (p,) = apply(methods.slate(request.family, request.n_arms, 1), request.block(), n_batch)
            return library(p).asarray(p)[..., 0]
        block = for_each(request.block(), n_batch, action=np.arange(request.n_arms))
        log_p = _one_arm(posterior, block, method, tolerance, relative=False)
        return library(log_p).exp(log_p)

    return _checked(request, method, compute)


def slate_propensities(posterior: Posterior, n_positions: int, *, mask: Any = None) -> Array:
    """The probability that arm k has the (l + 1)-th largest draw, as [..., K, n_positions].

    The accuracy is that of `propensities`. Positions past the number of available arms get 0.

    >>> import tsprop_jax as tp
    >>> [round(float(p), 4) for p in tp.slate_propensities(tp.Beta([2, 1], [1, 1]), 2)[0]]
    [0.6667, 0.3333]
    """
    request = Request.of(posterior, mask)
    _check_positions(request, n_positions)
    if not isinstance(posterior, Independent):
        if n_positions > 1:
            raise _no_correlated_slates()
        return propensities(posterior, mask=mask)[..., None]
    kernel = methods.slate(request.family, request.n_arms, int(n_positions))
    return _checked(request, "quadrature", lambda: apply(kernel, request.block(), len(request.batch))[0])


class _UnsupportedError(NotImplementedError, ValueError):
    pass


def _no_correlated_slates() -> Exception:
    return _UnsupportedError("slates of correlated arms (MultivariateNormal) are not supported: only position 0 is")


def _depth(request: Request) -> int:
    """One more than the deepest position asked for, rounded up so that few kernels are compiled."""
    if request.position is None:
        return 1
    if is_traced(request.position):
        return request.n_arms
    deepest = int(np.asarray(request.position).max(initial=0))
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
    request = Request.of(posterior, mask, action, position)
    method, depth, n_arms = _choose(request, method, tolerance), _depth(request), request.n_arms
    if method != "quadrature" and depth > 1 and not is_traced(request.position):
        if not isinstance(posterior, Independent):
            raise _no_correlated_slates()
        raise ValueError(f'method={method!r} covers position 0 only; use "quadrature"')
    depth = depth if method == "quadrature" else 1

    def compute() -> Any:
        block = Request(posterior, request.mask, request.action, request.position if depth > 1 else None)
        if block.repeats_policies(n_arms * depth):
            log_p = _from_table(block, depth, lambda cases: _one_arm(posterior, cases, method, tolerance, depth=depth))
        else:
            log_p = _one_arm(posterior, block.block(), method, tolerance, depth=depth)
        if request.position is None or depth > 1:
            return log_p
        xp = jnp if jnp in (library(log_p), library(request.position)) else np
        return xp.where(xp.asarray(request.position) == 0, log_p, xp.asarray(np.nan, log_p.dtype))

    return _checked(request, method, compute)


def _from_table(request: Request, depth: int, one_arm: Callable[[Block], Array]) -> Any:
    """Computes each posterior's every arm and position once, then looks the events up."""
    batch, n_arms = request.policy_batch, request.n_arms
    actions, positions = np.divmod(np.arange(n_arms * depth), depth)
    cases = {"action": actions} | ({"position": positions} if depth > 1 else {})
    table = one_arm(for_each(Request(request.posterior, request.mask).block(), len(batch), **cases))
    action, position = request.action, np.int32(0) if request.position is None else request.position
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
    request = Request.of(posterior, mask)
    if n_positions is not None:
        _check_positions(request, n_positions)
    check_values(request)
    return _draw(key, request.block(), type(posterior), len(request.batch), n_positions and int(n_positions))
