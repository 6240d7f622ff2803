"""Simulated Thompson sampling experiments, each with the true gain of some targets over the sampler that ran it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import tsprop_jax as tp
from tsprop_jax._runtime.host import one_off


class Experiment(NamedTuple):
    log: dict[str, np.ndarray]
    keywords: dict[str, Any]  # that tell `evaluate` how the log was collected
    gains: dict[str, float]  # by target: its mean reward over the whole log, less the sampler's
    logged: float  # the sampler's


def _shares(posterior: Any, n_positions: int = 1) -> np.ndarray:
    """[..., position, arm]"""
    with one_off():
        p = np.asarray(tp.slate_propensities(posterior, n_positions), float).swapaxes(-1, -2).clip(0)
    return p / p.sum(-1, keepdims=True)


def _gains(means: np.ndarray, logging: np.ndarray) -> tuple[dict[str, float], float]:
    """Both are [..., arm], over parts of the log that have equally many rows."""
    values, logged = means.reshape(-1, means.shape[-1]).mean(0), float((logging * means).sum(-1).mean())
    named = {"always:0": values[0], f"always:{len(values) - 1}": values[-1], "uniform": values.mean()}
    return {name: float(x) - logged for name, x in named.items()}, logged


def conversions(
    rng: np.random.Generator,
    n_logs: int,
    rates: Sequence[Any],
    n_days: int = 14,
    visitors: int = 1000,
    drift: float = 0.0,
    n_positions: int = 1,
) -> Iterator[Experiment]:
    """Nightly Beta samplers with no floor, one for each country's row of `rates`. The logs are daily totals.

    Every rate moves from +drift to -drift, and halves from each position to the next.
    """
    base, places = np.atleast_2d(rates), 0.5 ** np.arange(n_positions)[:, None]
    means = (base + np.linspace(drift, -drift, n_days)[:, None, None])[:, :, None] * places
    counts, days = np.ones((2, n_logs, *base.shape)), []
    for today in means:
        shown = rng.multinomial(visitors, p := _shares(tp.Beta(*counts), n_positions))
        sold = rng.binomial(shown, today)
        counts += [sold.sum(2), (shown - sold).sum(2)]
        days.append((p, shown, sold))
    keys = dict(zip(("day", "country", "position", "action"), np.indices(means.shape).reshape(4, -1), strict=True))
    keywords = {"trials": "visitors", "on": "day,country", "batch": "day", "position": "position", "first_position": 0}
    for p, shown, sold in zip(*(np.stack(x, 1) for x in zip(*days, strict=True)), strict=True):
        log = keys | {"visitors": shown.ravel(), "reward": sold.ravel()}
        gains, logged = _gains(means, p)
        if n_positions > 1:
            best = np.argsort(-base[0])[:n_positions]
            value = means[:, :, range(n_positions), best].mean()
            gains = {"uniform": gains["uniform"], f"always:{','.join(map(str, best))}": value - logged}
        yield Experiment(log, keywords | {"logging": keys | {"share": p.ravel()}}, gains, logged)


def amounts(
    rng: np.random.Generator, n_logs: int, *, slope: float = 0.0, n_users: int = 0, drift: float = 0.0
) -> Iterator[Experiment]:
    """A linear sampler on 3 arms, updated 20 times in 4,000 rows. The logs record every arm's propensity.

    With a `slope`, the best arm depends on a context. With `n_users`, each has a taste of their own for each arm.
    """
    n_days, size, logs = 20, 200, np.arange(n_logs)[:, None]
    weights, taste = np.array([[0.9, slope], [1.0, 0], [1.1, -slope]]), rng.normal(0, 0.3, (n_logs, n_users or 1, 3))
    precision, moment, days = np.tile(np.eye(2), (n_logs, 3, 1, 1)), np.zeros((n_logs, 3, 2)), []
    for shift in np.linspace(drift, -drift, n_days):
        x = np.stack([np.ones((n_logs, size)), rng.normal(size=(n_logs, size)) * bool(slope)], -1)
        spread = np.einsum("lnd,lkde->lnke", seen := x if slope else x[:, :1], np.linalg.inv(precision))
        loc, variance = np.einsum("lnke,lke->lnk", spread, moment), np.einsum("lnke,lne->lnk", spread, seen)
        p = np.broadcast_to(_shares(tp.Normal(loc, variance**0.5))[:, :, 0], (n_logs, size, 3))
        action = (rng.random((n_logs, size, 1)) > p.cumsum(-1)[..., :-1]).sum(-1)
        means, user = x @ weights.T + shift, rng.integers(n_users or 1, size=action.shape)
        played = action[..., None] == np.arange(3)
        reward = rng.normal((played * (means + bool(n_users) * taste[logs, user])).sum(-1))
        precision += np.einsum("lnk,lnd,lne->lkde", played, x, x)
        moment += np.einsum("lnk,lnd,ln->lkd", played, x, reward)
        days.append((action, reward, user, p, means))
    for action, reward, user, p, means in zip(*(np.concatenate(x, 1) for x in zip(*days, strict=True)), strict=True):
        log = {"day": np.arange(n_days).repeat(size), "action": action, "reward": reward, "user": user}
        log |= {"propensity": p[np.arange(len(p)), action], **{f"propensity_{k}": p[:, k] for k in range(3)}}
        yield Experiment(log, {"batch": "day", "unit": "user" if n_users else None}, *_gains(means, p))


_WINNER = (0.02, 0.03, 0.04, 0.12)
DESIGNS: dict[str, Callable[..., Iterator[Experiment]]] = {
    "3 identical arms": functools.partial(conversions, rates=[0.05] * 3),
    "10 identical arms": functools.partial(conversions, rates=[0.05] * 10),
    "close arms": functools.partial(conversions, rates=(0.03, 0.04, 0.05)),
    "a clear winner": functools.partial(conversions, rates=_WINNER, visitors=2000),
    "a clear winner, and drift": functools.partial(conversions, rates=_WINNER, visitors=2000, drift=0.015),
    "segments": functools.partial(conversions, rates=[(0.3, 0.2, 0.1), (0.05, 0.06, 0.05), (0.02, 0.04, 0.1)]),
    "slates": functools.partial(conversions, rates=_WINNER, n_positions=2),
    "returning users": functools.partial(amounts, n_users=300),
    "contexts": functools.partial(amounts, slope=0.2),
    "contexts, and drift": functools.partial(amounts, slope=0.2, drift=0.2),
}
