"""One bandit's posterior at each of a chunk's states. Each model keeps what it needs for the next chunk.

A discount or a window acts on what the rewards have added. The prior is never forgotten.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from tsprop_jax.logs._replay.account import Account
from tsprop_jax.logs._replay.schedule import Change, Rewards, Steps
from tsprop_jax.models import LogisticRegression
from tsprop_jax.models._regression import inverse_root, rows_by_arm

_LOG_SPAN = 200  # discounted sums are scaled by at most exp of this


def _running(added: np.ndarray, carried: np.ndarray, steps: Steps, discount: float) -> np.ndarray:
    """The discounted sum at each state, from what each state `added`, on the first axis."""
    if discount == 1:
        added[0] += carried
        return np.cumsum(added, 0, out=added)
    age, start, tick = -math.log(discount) * steps.ticks, 0, steps.before
    while start < len(added):
        end = int(np.searchsorted(age, age[start] + _LOG_SPAN, "right"))
        scale = (discount ** (steps.ticks[start:end] - steps.ticks[start])).reshape(-1, *[1] * (added.ndim - 1))
        added[start] += carried * discount ** float(steps.ticks[start] - tick)
        added[start:end] = np.cumsum(added[start:end] / scale, 0) * scale
        start, carried, tick = end, added[end - 1], steps.ticks[end - 1]
    return added


def _changes(steps: Steps, discount: float) -> tuple[np.ndarray, Rewards, np.ndarray]:
    """Each change's state, its reward, and its weight there, which is negative if the reward is forgotten."""
    (state, rewards), n_learned = steps.learned, len(steps.learned.state)
    if steps.forgotten is not None:
        state, rewards = np.r_[state, steps.forgotten.state], steps.forgotten.rewards.after(rewards)
    sign = np.where(np.arange(len(state)) < n_learned, 1.0, -1.0)
    return state, rewards, sign if discount == 1 else sign * discount ** (steps.ticks[state] - rewards.tick)


@dataclasses.dataclass
class Counted:
    """Beta or normal arms, from each arm's number and sum of rewards. The prior is (alpha, beta) or (loc, scale)."""

    account: Account
    prior: tuple[np.ndarray, ...]
    sums: Any = 0.0

    def parameters(self, steps: Steps, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As [state, arm]."""
        (first, second), (state, rewards, weight) = self.prior, _changes(steps, self.account.discount)
        shape, cell, beta = (
            (len(steps.ticks), len(first)),
            state * len(first) + rewards.action,
            self.account.model == "beta",
        )
        terms = (rewards.reward, 1 - rewards.reward) if beta else (rewards.reward - first[rewards.action], 1)
        sums = [
            _running(
                np.bincount(cell, weight * x, math.prod(shape)).astype(float, copy=False).reshape(shape),
                carried,
                steps,
                self.account.discount,
            )
            for x, carried in zip(terms, np.broadcast_to(self.sums, (2, len(first))), strict=True)
        ]
        self.sums = np.array([x[-1] for x in sums])
        if beta:
            return first + np.maximum(sums[0], 0), second + np.maximum(sums[1], 0)
        noise = self.account.noise_variance or 1.0
        variance = 1 / (second**-2 + sums[1] / noise)
        return first + sums[0] * variance / noise, np.sqrt(variance)


def _scored(
    mean: np.ndarray, precision: np.ndarray, version: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One arm's loc and scale in each row, which has one `version` of its weights."""
    factor = precision**-0.5 if precision.ndim == 2 else inverse_root(precision)
    if precision.ndim == 2:
        spread = x * factor[version]
    elif 64 * len(mean) < len(x):
        spread = np.empty_like(x)
        for i, rows in rows_by_arm(version):
            spread[rows] = x[rows] @ factor[i]
    else:
        spread = np.einsum("nd,nde->ne", x, factor[version])
    return (x * mean[version]).sum(1), np.sqrt((spread * spread).sum(1))


@dataclasses.dataclass
class Linear:
    """The prior is each arm's mean weights and their precision."""

    account: Account
    prior: tuple[np.ndarray, ...]
    sums: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # of x times (x, the reward's surprise)

    def _arm(self, arm: int, steps: Steps, changes: tuple[np.ndarray, Rewards, np.ndarray], x: np.ndarray) -> Any:
        (state, rewards, weight), (mean, precision) = changes, (part[arm] for part in self.prior)
        own, discount = rewards.action == arm, self.account.discount
        moved = np.arange(len(steps.ticks)) if discount < 1 else np.unique(np.r_[0, state[own]])
        seen, version = rewards.features[own], np.searchsorted(moved, state[own])
        left, right = seen * weight[own, None], np.c_[seen, rewards.reward[own] - seen @ mean]
        added = np.zeros((len(moved), len(mean), len(mean) + 1))
        if 8 * len(moved) < len(seen):
            for i, rows in rows_by_arm(version):
                added[i] = left[rows].T @ right[rows]
        else:
            np.add.at(added, version, left[:, :, None] * right[:, None])
        sums = _running(added, self.sums.get(arm, 0 * added[0]), steps, discount)
        self.sums[arm], sums = sums[-1].copy(), sums / (self.account.noise_variance or 1.0)
        precision = precision + sums[..., :-1]
        mean = mean + np.linalg.solve(precision, sums[..., -1:])[..., 0]
        return _scored(mean, precision, np.searchsorted(moved, steps.state, "right") - 1, x)

    def parameters(self, steps: Steps, features: np.ndarray) -> Any:
        """loc and scale, as [row, arm]."""
        changes = _changes(steps, self.account.discount)
        return np.stack([self._arm(arm, steps, changes, features) for arm in range(len(self.prior[0]))], -1)


@dataclasses.dataclass
class Logistic:
    """Laplace's approximation after each update, as in `models.LogisticRegression`.

    With a window, it is fitted anew.
    """

    account: Account
    prior: tuple[np.ndarray, ...]
    latest: dict[int, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)
    kept: dict[int, Rewards] = dataclasses.field(default_factory=dict)  # in the window, oldest first

    def _decayed(self, arm: int, belief: Any, n_ticks: int) -> Any:
        if (share := self.account.discount ** float(n_ticks)) == 1:
            return belief
        first, diagonal = tuple(x[arm] for x in self.prior), belief[1].ndim == 1
        pull = sum(w * (p * m if diagonal else p @ m) for w, (m, p) in ((share, belief), (1 - share, first)))
        precision = share * belief[1] + (1 - share) * first[1]
        return pull / precision if diagonal else np.linalg.solve(precision, pull), precision

    def _updated(self, belief: Any, rewards: Rewards) -> Any:
        return LogisticRegression(*belief)._learn(belief[0], belief[1], rewards.features, rewards.reward)

    def _arm(self, arm: int, steps: Steps, x: np.ndarray) -> Any:
        def by_state(change: Change | None) -> dict[int, Rewards]:
            own = np.flatnonzero(change.rewards.action == arm) if change else None
            return (
                {i: change.rewards.at(own[rows]) for i, rows in rows_by_arm(change.state[own])}
                if change and own is not None
                else {}
            )

        first, learned, forgotten = (
            tuple(part[arm] for part in self.prior),
            by_state(steps.learned),
            by_state(steps.forgotten),
        )
        moved = list(range(len(steps.ticks))) if self.account.discount < 1 else sorted({0, *learned, *forgotten})
        belief, tick, versions = self.latest.get(arm, first), steps.before, []
        for state in moved:
            if steps.forgotten is None:  # rewards that came in a quiet period were learned by that period's update
                for when, rows in rows_by_arm(learned[state].tick) if state in learned else ():
                    belief, tick = self._updated(self._decayed(arm, belief, when - tick), learned[state].at(rows)), when
                belief, tick = self._decayed(arm, belief, steps.ticks[state] - tick), steps.ticks[state]
            elif state in learned or state in forgotten:
                kept = learned[state].after(self.kept.get(arm)) if state in learned else self.kept[arm]
                n_gone = len(forgotten[state].tick) if state in forgotten else 0
                self.kept[arm] = kept.at(np.argsort(kept.arrival, kind="stable")[n_gone:])
                belief = self._updated(first, self.kept[arm])
            versions.append(belief)
        self.latest[arm] = belief
        mean, precision = map(np.array, zip(*versions, strict=True))
        return _scored(mean, precision, np.searchsorted(moved, steps.state, "right") - 1, x)

    def parameters(self, steps: Steps, features: np.ndarray) -> Any:
        """loc and scale of the logit, as [row, arm]."""
        return np.stack([self._arm(arm, steps, features) for arm in range(len(self.prior[0]))], -1)


BELIEFS: dict[str, Any] = {"beta": Counted, "normal": Counted, "linear": Linear, "logistic": Logistic}
