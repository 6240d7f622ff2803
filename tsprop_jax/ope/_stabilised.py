"""Stabilised SNIPS on arrays: intervals that hold on logs from a policy that learned."""

import warnings
from typing import Any

import numpy as np

from tsprop_jax._arrays import actions, floats, rows
from tsprop_jax._checks import require
from tsprop_jax.ope._comparing import Comparing
from tsprop_jax.ope._evidence import LARGEST_REWARD, LOG, Evidence, Layout, Plays, Weighted
from tsprop_jax.ope._formulas import Estimate
from tsprop_jax.ope._groups import numbered

_ROUNDING = 2e-6  # a baseline that is this near the logging policy in every row is that policy


def _propensities(name: str, value: Any, n_rows: int) -> np.ndarray:
    xp, (p,) = floats(**{name: value})
    if xp is not np:
        raise TypeError("stabilised takes concrete arrays; call it outside jit")
    if p.ndim not in (1, 2) or p.shape[:-1] not in ((), (1,), (n_rows,)):
        raise ValueError(f"{name} {p.shape} must hold every arm's propensity: [N, K] for N = {n_rows} rows, or [K]")
    require(name, p >= 0, p, "a probability cannot be negative")
    require(name, np.abs(p.sum(-1) - 1) < 1e-2, None, "does not add up to 1")
    return np.broadcast_to(p, (n_rows, p.shape[-1]))


def stabilised(
    reward: Any,
    action: Any,
    target: Any,
    logging: Any,
    *,
    batch: Any = None,
    unit: Any = None,
    confidence: float = 0.95,
    baseline: Any = None,
) -> Estimate:
    """The target's mean reward, with an interval that holds although the logging policy learned as it went.

    The value is that over the whole log. It warns when the interval cannot be trusted.

    Args:
        reward: [N].
        action: [N], as indices of arms.
        target: every arm's propensity in each row, [N, K].
        logging: the same for the policy that wrote the log.
        batch: [N] labels of the rows that one posterior served, which sort in time. Without them the value is SNIPS.
        unit: [N] labels of the rows that belong together, such as a user's or a slate's.
        confidence: of the interval.
        baseline: another policy's propensities, or `logging`. The result is then the target's value less that one's.

    >>> round(stabilised([1, 0, 1, 1] * 10, [0, 1, 0, 1] * 10, [0, 1], [0.5, 0.5]).value, 3)
    0.5
    """
    _, (reward,) = rows(reward=reward)
    require("reward", np.abs(reward) <= np.float64(LARGEST_REWARD), reward, "it is too large; rescale the rewards")
    named = {"target": target, "logging": logging} | ({} if baseline is None else {"baseline": baseline})
    tables = {name: _propensities(name, x, len(reward)) for name, x in named.items()}
    if len({p.shape for p in tables.values()}) > 1:
        raise ValueError(
            f"the policies differ in their numbers of arms: { {name: p.shape[1] for name, p in tables.items()} }"
        )
    logging = tables.pop("logging")
    played = np.arange(len(reward)), actions(action, len(reward), logging.shape[1])
    require("logging", logging[played] > 0, None, "gives the logged action a propensity of 0")
    n_rows, propensity = len(reward), logging[played]
    names: dict[str, Any] = {
        name: LOG if baseline is not None and np.abs(p - logging).max() <= _ROUNDING else name
        for name, p in tables.items()
    }
    policies = {
        name: Weighted.of(p[played] / propensity, p, logging, n_rows)._replace(chances=p)
        for name, p in tables.items()
        if names[name]
    }
    zeros = np.zeros(n_rows, np.int64)
    layout = Layout(
        zeros,
        zeros if batch is None else numbered("batch", batch, n_rows),
        None if unit is None else numbered("unit", unit, n_rows),
    )
    plays = None if batch is None else Plays(np.arange(logging.shape[1]), logging, played[1], propensity, n_rows)
    pairs = [("target", "baseline")] if len(policies) == 2 else []
    comparing = Comparing(Evidence.of(reward, float(reward[0]), policies, pairs, layout, plays))
    if baseline is None:
        found = comparing.value("target", confidence)
    else:
        found = comparing.difference(names["target"], names["baseline"], confidence)
    for message in found.warnings:
        warnings.warn(message, stacklevel=2)
    return found.estimate
