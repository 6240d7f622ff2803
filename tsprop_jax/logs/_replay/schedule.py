"""One bandit's schedule: which rewards each of its updates has learned, and which it has forgotten.

Rows come in order, a chunk at a time. A state is what the bandit knew at one update. A chunk's first state may be
the last one of the chunk before.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tsprop_jax._tables.times import NEVER
from tsprop_jax.logs._replay.account import Account
from tsprop_jax.logs._replay.events import Events


class Rewards(NamedTuple):
    arrival: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    features: np.ndarray
    tick: np.ndarray  # the number of the update that learned it

    def at(self, rows: np.ndarray) -> "Rewards":
        return self if rows.dtype == bool and rows.all() else Rewards(*(x[rows] for x in self))

    def after(self, earlier: "Rewards | None") -> "Rewards":
        return self if earlier is None else Rewards(*map(np.concatenate, zip(earlier, self, strict=True)))


class Change(NamedTuple):
    """Rewards that join or leave, each at one of the chunk's states."""

    state: np.ndarray
    rewards: Rewards


class Steps(NamedTuple):
    state: np.ndarray  # of each row
    ticks: np.ndarray  # each state's number of updates so far
    before: int  # that of the state before the chunk
    learned: Change
    forgotten: Change | None


@dataclasses.dataclass
class Schedule:
    account: Account
    slates: bool
    cut: int | None = None  # of the latest state: it knows the rewards that arrived strictly before this
    tick: int = 0
    position: int = 2**62  # of the latest row
    waiting: Rewards | None = None
    kept: Rewards | None = None  # in the window

    def _by_slate(self, events: Events, cuts: np.ndarray) -> np.ndarray:
        """One draw fills a slate, so its rows share an update. A slate starts where the position does not rise."""
        starts = events.position <= np.r_[self.position, events.position[:-1]]
        self.position = int(events.position[-1])
        return np.maximum.accumulate(np.where(starts, cuts, self.cut or 0))

    def next_cut(self) -> int:
        """Of the first update that knows every reward so far."""
        assert self.cut is not None and self.waiting is not None
        step = self.account.every or 1
        return self.cut + ((int(self.waiting.arrival.max(initial=self.cut)) - self.cut) // step + 1) * step

    def advance(self, events: Events, cuts: np.ndarray) -> Steps:
        account = self.account
        if self.slates and not (account.batch or account.time):
            cuts = self._by_slate(events, cuts)
        is_new = np.r_[True, cuts[1:] != cuts[:-1]]
        state, cuts, before = np.cumsum(is_new) - 1, cuts[is_new], self.tick
        if account.every:  # the clock ticks in quiet periods too
            ticks = before + (cuts - (cuts[0] if self.cut is None else self.cut)) // account.every
        else:
            ticks = before + np.arange(len(cuts)) + int(cuts[0] != self.cut)
        self.cut, self.tick = int(cuts[-1]), int(ticks[-1])

        new = Rewards(events.arrival, events.action, events.reward, events.features, events.arrival)
        waiting = new.at(events.arrival != NEVER).after(self.waiting)
        learned, self.waiting = waiting.at(known := waiting.arrival < self.cut), waiting.at(~known)
        at = np.searchsorted(cuts, learned.arrival, "right")
        learned = learned._replace(
            tick=ticks[at] - ((cuts[at] - 1 - learned.arrival) // account.every if account.every else 0)
        )
        if not (account.window or account.window_time):
            return Steps(state, ticks, before, Change(at, learned), None)
        kept = learned.after(self.kept)
        if account.window:
            leaves = np.searchsorted(ticks, kept.tick + account.window)
        else:
            leaves = np.searchsorted(cuts, kept.arrival + account.window_time, "right")
        gone, self.kept = kept.at(leaves < len(cuts)), kept.at(leaves == len(cuts))
        return Steps(state, ticks, before, Change(at, learned), Change(leaves[leaves < len(cuts)], gone))
