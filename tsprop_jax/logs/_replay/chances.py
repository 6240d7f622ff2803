"""From a chunk's posteriors to its rows' propensities, with each posterior computed once."""

from typing import Any, NamedTuple

import jax
import numpy as np

from tsprop_jax._posteriors import Beta, Normal
from tsprop_jax._propensity.api import log_propensity, slate_propensities
from tsprop_jax._runtime.host import one_off
from tsprop_jax.logs._replay.account import Account

_FEW = 200_000  # posteriors times arms squared, up to which a batched log is computed in float64
_TINY = 4000  # posteriors times arms, up to which compiling takes far longer than computing
_LIKELY = 0.2  # from here up, the absolute accuracy of all arms' propensities is the relative one that is promised


class Posteriors(NamedTuple):
    """Arrays are [posterior, arm]."""

    first: np.ndarray
    second: np.ndarray
    mask: np.ndarray

    def as_played(self, account: Account) -> "Posteriors":
        """Playing the smallest draw is playing the largest of the mirrored arms."""
        if not account.smallest:
            return self
        return (
            self._replace(first=self.second, second=self.first)
            if account.model == "beta"
            else self._replace(first=-self.first)
        )


def _every_log(family: Any, posteriors: Posteriors, depth: int) -> np.ndarray:
    """[posterior, arm, position], to relative accuracy."""
    first, second, mask = (x[:, None, None] for x in posteriors)
    position = np.arange(depth) if depth > 1 else None
    return np.asarray(
        log_propensity(family(first, second), np.arange(mask.shape[-1])[:, None], position=position, mask=mask), float
    )


def _exploration_sampling(log_p: np.ndarray) -> np.ndarray:
    """In proportion to p (1 - p). For the leader, 1 - p is summed from the others, since p may round to 1."""
    leader = np.arange(log_p.shape[1])[:, None] == log_p.argmax(1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        others = np.logaddexp.reduce(np.where(leader, -np.inf, log_p), 1, keepdims=True)
        weight = log_p + np.where(leader, others, np.log1p(-np.exp(log_p)))
        return np.where(others == -np.inf, log_p, weight - np.logaddexp.reduce(weight, 1, keepdims=True))


def chances(
    account: Account, posteriors: Posteriors, which: np.ndarray, action: np.ndarray, position: np.ndarray, double: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The log propensity of each row's action, and all arms' propensities. `which` is each row's posterior."""
    family, depth = Beta if account.model == "beta" else Normal, int(position.max()) + 1
    (n_posteriors, n_arms), rows = posteriors.mask.shape, np.arange(len(which))
    tiny = n_posteriors * n_arms <= _TINY
    few = n_posteriors * n_arms**2 * depth <= _FEW and (tiny or 8 * n_posteriors <= len(which))
    with jax.enable_x64(double or few), one_off(tiny):
        if few or account.rule != "thompson":
            log_p = _every_log(family, posteriors, depth)
            log_p = log_p if account.rule == "thompson" else _exploration_sampling(log_p)
            return log_p[which, action, position], np.exp(log_p)[which, :, position]
        mask = None if posteriors.mask.all() else posteriors.mask
        p = np.asarray(slate_propensities(family(*posteriors[:2]), depth, mask=mask))[which, :, position].astype(float)
        with np.errstate(divide="ignore"):
            log_p = np.log(played := p[rows, action])
        if len(rare := np.flatnonzero(played < _LIKELY)):
            cases, case = np.unique((which[rare] * n_arms + action[rare]) * depth + position[rare], return_inverse=True)
            own, arm, place = np.unravel_index(cases, (n_posteriors, n_arms, depth))
            where: dict[str, Any] = {
                "position": place if depth > 1 else None,
                "mask": None if mask is None else mask[own],
            }
            log_p[rare] = np.asarray(log_propensity(family(*(x[own] for x in posteriors[:2])), arm, **where))[case]
    return log_p, p
