"""One bandit's posterior at each of a chunk's states. Each model keeps what it needs for the next chunk.

A discount or a window acts on what the rewards have added. The prior is never forgotten.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax.logs._replay.account import Account
from tsprop_jax.logs._replay.schedule import Change, Rewards, Steps
from tsprop_jax.models import LogisticRegression
from tsprop_jax.models._regression import inverse_root, rows_by_arm

_LOG_SPAN = 200  # discounted sums are scaled by at most exp of this
_BAND_BITS = 12  # rewards in one band differ in size by at most 2 to this power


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
    weight = np.where(np.arange(len(state)) < n_learned, rewards.trials, -rewards.trials)
    return state, rewards, weight if discount == 1 else weight * discount ** (steps.ticks[state] - rewards.tick)


@dataclasses.dataclass
class _Counted:
    """Arms without features. Each one's posterior follows from a few sums over its rewards."""

    account: Account
    prior: tuple[np.ndarray, ...]
    sums: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # for each band, as [term, arm]
    held: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # its number of rewards in the window

    def _terms(self, rewards: Rewards) -> tuple[Any, ...]:
        raise NotImplementedError

    def _posterior(self, *sums: np.ndarray) -> tuple[np.ndarray, ...]:
        raise NotImplementedError

    def _summed(self, band: int, steps: Steps, cell: np.ndarray, terms: list[np.ndarray]) -> list[np.ndarray]:
        n_arms, sums = len(self.prior[0]), []
        for term, carried in zip(terms, self.sums.get(band, np.zeros((len(terms), n_arms))), strict=True):
            added = np.bincount(cell, term, len(steps.ticks) * n_arms).astype(float, copy=False)
            sums.append(_running(added.reshape(-1, n_arms), carried, steps, self.account.discount))
        self.sums[band] = np.array([x[-1] for x in sums])
        return sums

    def parameters(self, steps: Steps) -> tuple[np.ndarray, ...]:
        """As [state, arm]."""
        state, rewards, weight = _changes(steps, self.account.discount)
        cell, terms = state * len(self.prior[0]) + rewards.action, [weight * x for x in self._terms(rewards)]
        if steps.forgotten is None or not self.account.takes_amounts:
            return self._posterior(*self._summed(0, steps, cell, terms))
        # Subtracting a huge reward would leave its rounding in the sums for good. So rewards are summed in bands of
        # like size, and a band counts only while the window holds one of its rewards.
        bands = np.frexp(rewards.reward - self.prior[0][rewards.action])[1] // _BAND_BITS
        joins = np.where(np.arange(len(state)) < len(steps.learned.state), 1, -1)
        sums = np.zeros((len(terms), len(steps.ticks), len(self.prior[0])))
        for band in sorted({*self.sums, *np.unique(bands).tolist()}):
            own = bands == band
            held = np.bincount(cell[own], joins[own], sums[0].size).reshape(sums[0].shape).cumsum(0)
            held = held + self.held.get(band, 0)
            sums += np.where(held > 0, self._summed(band, steps, cell[own], [x[own] for x in terms]), 0)
            self.held[band] = held[-1].copy()
        return self._posterior(*sums)


class BetaArms(_Counted):
    def _terms(self, rewards: Rewards) -> tuple[Any, ...]:
        return rewards.reward, 1 - rewards.reward

    def _posterior(self, *sums: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(start + np.maximum(x, 0) for start, x in zip(self.prior, sums, strict=True))


class NormalArms(_Counted):
    def _terms(self, rewards: Rewards) -> tuple[Any, ...]:
        return 1, rewards.reward - self.prior[0][rewards.action]

    def _posterior(self, *sums: np.ndarray) -> tuple[np.ndarray, ...]:
        (loc, scale), (n, surprise), noise = self.prior, sums, self.account.noise_variance or 1.0
        variance = 1 / (scale**-2 + n / noise)
        return loc + surprise * variance / noise, np.sqrt(variance)


class StudentArms(_Counted):
    """Each arm's mean and variance are normal-inverse-gamma, so its mean alone is Student-t."""

    def _terms(self, rewards: Rewards) -> tuple[Any, ...]:
        return 1, (surprise := rewards.reward - self.prior[0][rewards.action]), surprise**2

    def _posterior(self, *sums: np.ndarray) -> tuple[np.ndarray, ...]:
        (loc, count, shape, rate), (n, surprise, squares) = self.prior, sums
        count, shape = count + np.maximum(n, 0), shape + np.maximum(n, 0) / 2
        rate = rate + np.maximum(squares - surprise**2 / count, 0) / 2
        return 2 * shape, loc + surprise / count, np.sqrt(rate / (shape * count))


class Weights(NamedTuple):
    """One arm's, each time that they changed in a chunk."""

    mean: np.ndarray  # [version, feature]
    precision: np.ndarray  # with one more axis of features, unless it is diagonal
    version: np.ndarray  # of each row

    @property
    def _factor(self) -> np.ndarray:
        return self.precision**-0.5 if self.precision.ndim == 2 else inverse_root(self.precision)

    def scored(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The arm's loc and scale in each row, from features [row, feature]."""
        factor, version = self._factor, self.version
        if factor.ndim == 2:
            spread = x * factor[version]
        elif 64 * len(factor) < len(x):
            spread = np.empty_like(x)
            for i, rows in rows_by_arm(version):
                spread[rows] = x[rows] @ factor[i]
        else:
            spread = np.einsum("nd,nde->ne", x, factor[version])
        return (x * self.mean[version]).sum(1), np.sqrt((spread * spread).sum(1))

    def shared(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loc and factor of a `LowRankNormal`, from features [row, candidate, feature].

        Measuring them from each row's first candidate changes no propensity, and keeps digits.
        """
        x, factor = candidates - candidates[:, :1], self._factor[self.version]
        spread = x * factor[:, None] if factor.ndim == 2 else np.einsum("nkd,nde->nke", x, factor)
        return (x * self.mean[self.version, None]).sum(-1), spread


def by_candidate(weights: Iterator[Weights], arms: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """loc and scale as [row, slot], where each candidate is an arm with its own weights and its own features."""
    found, cells = np.empty((2, *arms.shape)), dict(rows_by_arm(arms.ravel()))
    for arm, own in enumerate(weights):
        if arm in cells:
            rows, slots = np.unravel_index(cells[arm], arms.shape)
            found[:, rows, slots] = own._replace(version=own.version[rows]).scored(candidates[rows, slots])
    return found


@dataclasses.dataclass
class Linear:
    """The prior is each arm's mean weights and their precision."""

    account: Account
    prior: tuple[np.ndarray, ...]
    sums: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # of x times (x, the reward's surprise)

    def _arm(self, arm: int, steps: Steps, changes: tuple[np.ndarray, Rewards, np.ndarray]) -> Weights:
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
        return Weights(mean, precision, np.searchsorted(moved, steps.state, "right") - 1)

    def weights(self, steps: Steps) -> Iterator[Weights]:
        changes = _changes(steps, self.account.discount)
        return (self._arm(arm, steps, changes) for arm in range(len(self.prior[0])))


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
        return LogisticRegression(*belief)._learn(
            belief[0], belief[1], rewards.features, rewards.reward, rewards.trials
        )

    def _arm(self, arm: int, steps: Steps) -> Weights:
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
        return Weights(mean, precision, np.searchsorted(moved, steps.state, "right") - 1)

    def weights(self, steps: Steps) -> Iterator[Weights]:
        """Of the logit."""
        return (self._arm(arm, steps) for arm in range(len(self.prior[0])))


BELIEFS: dict[str, Any] = {
    "beta": BetaArms,
    "normal": NormalArms,
    "student-t": StudentArms,
    "linear": Linear,
    "logistic": Logistic,
}
