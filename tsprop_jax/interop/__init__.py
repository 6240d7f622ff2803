"""Posteriors from other libraries' policies and distributions. None of those libraries is imported.

An adapter reproduces what the library's sampler does, and raises `UnsupportedError` for what it cannot.
"""

from typing import Any

import numpy as np

from tsprop_jax._posteriors import Posterior
from tsprop_jax._propensity.api import slate_propensities
from tsprop_jax.interop import _bayesianbandits, _distributions, _mabwiser, _obp
from tsprop_jax.interop._common import UnsupportedError, refuse_ties
from tsprop_jax.interop._obp import Feedback, read_bandit_feedback

__all__ = ["Feedback", "UnsupportedError", "action_dist", "posterior", "read_bandit_feedback"]

_SAMPLERS = ("bayesianbandits", "mabwiser", "obp")  # the others only describe distributions
_ADAPTERS = {
    "bayesianbandits": _bayesianbandits.posterior,
    "mabwiser": _mabwiser.posterior,
    "obp": _obp.posterior,
    "scipy": _distributions.from_scipy,
    "numpyro": _distributions.from_jax,
    "distrax": _distributions.from_jax,
}


def posterior(policy: Any, context: Any = None) -> Posterior:
    """What `policy` draws from, with the arms in its own order. A contextual policy needs `context`, [N, D].

    `policy` is an agent of bayesianbandits, a MABWiser `MAB`, a policy of Open Bandit Pipeline, a distribution
    of distrax, NumPyro or `scipy.stats` over the arms, or a list of one such distribution per arm.

    >>> import scipy.stats
    >>> posterior([scipy.stats.beta(2, 1), scipy.stats.beta(3, 4)]).alpha.tolist()
    [2, 3]
    """
    if isinstance(policy, Posterior):
        return policy
    if isinstance(policy, list | tuple) and policy:
        return _distributions.stacked([_adapted(x, None) for x in policy])
    return _adapted(policy, context)


def _adapted(policy: Any, context: Any) -> Posterior:
    for kind in type(policy).__mro__:
        if adapter := _ADAPTERS.get(library := kind.__module__.partition(".")[0]):
            found = adapter(policy, context)
            return refuse_ties(found, type(policy).__name__) if library in _SAMPLERS else found
    raise UnsupportedError(f"{type(policy).__name__} is from none of {', '.join(_ADAPTERS)}")


def action_dist(policy: Any, feedback: dict[str, Any], *, n_positions: int | None = None) -> np.ndarray:
    """Open Bandit Pipeline's `action_dist`, [n_rounds, n_actions, len_list], for its `bandit_feedback`.

    `policy` is a posterior, or anything that `posterior` takes. By default the slate is the policy's `len_list`
    long, or as long as the logged positions need.
    """
    logged = read_bandit_feedback(feedback)
    n_positions = n_positions or getattr(policy, "len_list", None) or int(logged.position.max()) + 1
    p = np.asarray(slate_propensities(posterior(policy, logged.context), int(n_positions)), np.float64)
    if p.shape[:-2] not in ((), (1,), logged.action.shape) or p.shape[-2] != feedback.get("n_actions", p.shape[-2]):
        raise ValueError(f"the posterior's shape {p.shape[:-1]} does not fit the feedback's rounds and actions")
    # Its estimators insist on sums of 1, and correlated arms are each within their tolerance alone.
    return np.broadcast_to(p / p.sum(-2, keepdims=True), (len(logged.action), *p.shape[-2:])).copy()
