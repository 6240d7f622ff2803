"""A replayed system as a policy. It learns from the rows that it scores, so it must see each once, in the log's order.

A log that is in order of its updates is replayed as it streams by. Any other is first loaded, sorted and replayed, and
its propensities are kept until the rows come by again.
"""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tsprop_jax._driver import Driver, progress
from tsprop_jax._policies import Question, Scores
from tsprop_jax._policies.shared import Layout
from tsprop_jax._posteriors import Posterior
from tsprop_jax._tables.rows import Rows
from tsprop_jax.logs._replay import rules
from tsprop_jax.logs._replay.account import Account
from tsprop_jax.logs._replay.advice import Advice
from tsprop_jax.logs._replay.arms import Availability
from tsprop_jax.logs._replay.beliefs import BELIEFS
from tsprop_jax.logs._replay.chances import Chances, Plays, Posteriors
from tsprop_jax.logs._replay.events import Events, Reading
from tsprop_jax.logs._replay.history import History
from tsprop_jax.logs._replay.preparing import prepared
from tsprop_jax.logs._replay.priors import Prior
from tsprop_jax.logs._replay.schedule import Schedule, Steps
from tsprop_jax.logs._replay.survey import Survey
from tsprop_jax.models._regression import rows_by_arm

_CHUNK_VALUES = 1 << 22


class _Found(NamedTuple):
    """What replaying gives each row."""

    log_p: np.ndarray
    p: np.ndarray  # [row, arm]
    update: np.ndarray  # its number, within the row's bandit
    cut: np.ndarray  # the clock at that update

    @classmethod
    def blank(cls, n_rows: int, n_arms: int) -> "_Found":
        return cls(np.full(n_rows, -np.inf), np.zeros((n_rows, n_arms)), *np.zeros((2, n_rows), np.int64))

    def put(self, rows: np.ndarray, found: "_Found") -> None:
        for whole, part in zip(self, found, strict=True):
            whole[rows] = part


@dataclasses.dataclass
class Replayed:
    account: Account
    reading: Reading
    prior: Prior
    survey: Survey
    available: Availability
    history: History
    advice: Advice
    chances: Chances
    columns_read: list[str]
    slates: bool
    bandits: dict[int, tuple[Schedule, Any]] = dataclasses.field(default_factory=dict)
    stored: _Found | None = None  # of the rows still to come, in a log that is out of order
    latest: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # see `score`

    @classmethod
    def of(
        cls, driver: Driver, account: Account, *, double: bool, rtol: float | None = None, for_evaluation: bool = False
    ) -> Self:
        """It reads the whole log once."""
        head, slates = driver.head(), bool(driver.options.position)
        reading, prior, survey, available, order = prepared(driver, account, for_evaluation)
        history, advice = History(reading, survey), Advice(account, prior, survey, slates, head.names)
        chances = Chances(account, double, rtol, order)
        return cls(account, reading, prior, survey, available, history, advice, chances, reading.columns(head), slates)

    def begin(self, driver: Driver) -> None:
        """To be called once, before any row is scored."""
        self.stored = None if self.survey.in_order else self._out_of_order(driver)

    @property
    def labels(self) -> list[str]:
        return list(self.reading.arms)

    @property
    def keys(self) -> list[tuple[str, ...]]:
        """Each bandit's labels in the columns of `--by`."""
        return list(self.reading.segments)

    @property
    def layout(self) -> Layout | None:
        """Of the candidates' features, if weights are shared."""
        return self.reading.layout

    @property
    def width(self) -> int:
        n_inputs = self.reading.n_features + 1
        return 4 * len(self.reading.arms) * (n_inputs if self.account.shared else 1) + 4 * n_inputs**2

    def columns(self, names: Sequence[str]) -> list[str]:
        return self.columns_read

    def _events(self, rows: Rows) -> Events:
        """With only the arms that were available, and with features as the model takes them."""
        events, good = self.reading(rows), np.flatnonzero(rows.good)
        mask = np.zeros((len(rows), len(self.reading.arms)), bool)
        for segment, own in rows_by_arm(events.segment[good]):
            period, masks = self.available.epochs(segment, events.clock[good[own]])
            mask[good[own]] = masks[period]
        mask &= events.mask
        absent = ~mask[np.arange(len(rows)), events.action]
        rows.reject(absent, rows.action_column, "by --availability, the arm was not available then")
        if self.slates:
            past = events.position >= mask.sum(1)
            rows.reject(past, rows.position_column, "the position is past the last available arm")
        rules.check_floor(self.account.floor, rows, mask)
        features, candidates = map(self.prior.inputs, (events.features, events.candidates))
        return events._replace(features=features, candidates=candidates, mask=mask)

    def _advanced(self, segment: int, events: Events) -> tuple[Steps, Any]:
        """Moves one bandit's schedule past its next rows. Also gives its belief."""
        account = self.account
        if segment not in self.bandits:
            start = self.prior.arrays(self.keys[segment], self.labels, events.features.shape[1])
            period = 1 if account.batch and not self.survey.batches_differ else account.every
            self.bandits[segment] = Schedule(account, self.slates, period), BELIEFS[account.model](account, start)
        schedule, belief = self.bandits[segment]
        learners = events._replace(action=np.zeros_like(events.action)) if account.shared else events
        return schedule.advance(learners, self.reading.cuts(events.clock)), belief

    def _posteriors(self, segment: int, events: Events) -> tuple[Posteriors, np.ndarray, np.ndarray, Steps]:
        """One bandit's distinct posteriors, each row's index among them, each row's update, and the steps taken."""
        account, (steps, belief) = self.account, self._advanced(segment, events)
        period, masks = self.available.epochs(segment, events.clock)
        update = steps.ticks[steps.state] * max(len(masks) - 1, 1) + period
        rows = which = np.arange(len(update))
        if account.shared:
            parameters = next(belief.weights(steps)).shared(events.candidates)
        elif account.has_features:
            parameters = np.stack([weights.scored(events.features) for weights in belief.weights(steps)], -1)
        elif period.min() == period.max():
            rows, which = np.flatnonzero(np.r_[True, np.diff(steps.state) > 0]), steps.state
            parameters = belief.parameters(steps)
        else:
            _, rows, which = np.unique(update, return_index=True, return_inverse=True)
            parameters = [x[steps.state[rows]] for x in belief.parameters(steps)]
        found = Posteriors(account.family, parameters, events.mask[rows])
        found = found.mirrored() if account.smallest else found
        self.history.add_posteriors(segment, update[rows], events.clock[rows], found)
        return found, which, update, steps

    def _replayed(self, events: Events) -> _Found:
        """The rows are good and in order."""
        account, n_rows, n_before, parts = self.account, len(events.action), 0, []
        (which, update, cut), in_burn_in = np.empty((3, n_rows), np.int64), np.empty(n_rows, bool)
        for segment, rows in rows_by_arm(events.segment):
            own = slice(None) if len(rows) == n_rows else rows
            posteriors, index, update[own], steps = self._posteriors(segment, events.at(own))
            which[own], cut[own], in_burn_in[own] = n_before + index, steps.cuts[steps.state], steps.in_burn_in
            n_before += len(posteriors.mask)
            parts.append(posteriors)
        log_p, p = self.chances(Posteriors.joined(parts), Plays(which, events.action, events.position))
        scores = rules.evenly(self._scores(events, log_p, p), in_burn_in)
        scores = rules.floored(scores, account.floor).mixed(account.epsilon)
        assert scores.p is not None
        self.history.add(events, scores.p)
        return _Found(scores.log_p, scores.p, update, cut)

    def _scores(self, events: Events, log_p: np.ndarray, p: np.ndarray) -> Scores:
        return Scores(self.labels, events.action, events.position, events.mask.sum(1), log_p, p, events.mask)

    def _out_of_order(self, driver: Driver) -> _Found:
        def loaded(rows: Rows) -> tuple[np.ndarray, ...]:
            events = self._events(rows)
            return rows.good, *events.at(rows.good)

        parts = driver.each(loaded, self.columns_read, self.width, "Loading")
        good, *columns = map(np.concatenate, zip(*parts, strict=True))
        events, number, stored = Events(*columns), np.flatnonzero(good), _Found.blank(len(good), len(self.labels))
        order, size = np.argsort(events.clock, kind="stable"), max(_CHUNK_VALUES // self.width, 1)
        with progress.shown(len(order), "Replaying", driver.progress) as advance:
            for rows in (order[start : start + size] for start in range(0, len(order), size)):
                stored.put(number[rows], self._replayed(events.at(rows)))
                advance(len(rows))
        return stored

    def score(self, rows: Rows, question: Question) -> Scores:
        """It leaves in `latest` each row's "bandit" (an index into `keys`), its "batch" and its bandit's "update"."""
        events = self._events(rows)
        if (stored := self.stored) is not None:
            found, self.stored = (_Found(*(x[part] for x in stored)) for part in np.s_[: len(rows), len(rows) :])
        elif len(rows) and rows.good.all():
            found = self._replayed(events)
        else:
            found = _Found.blank(*events.mask.shape)
            if rows.good.any():
                found.put(rows.good, self._replayed(events.at(rows.good)))
        # Bandits that count their own rows update at different times, and a batch must be the same for all.
        cuts = events.clock if self.account.by and self.account.every_rows else found.cut
        self.latest = {"bandit": events.segment, "batch": self.survey.batches.of(cuts), "update": found.update}
        if (unsettled := np.isnan(found.log_p + found.p.sum(1))).any():
            problem = "the posterior is outside the range where accuracy is promised, which --double widens"
            rows.reject(unsettled, rows.action_column, ". ".join([problem, *self.unstated[:1]]))
        return self._scores(events, found.log_p, found.p)

    def final(self) -> tuple[Posterior, list[str]] | None:
        """The posterior of each arm's mean reward after the last reward, and the arms' labels.

        None unless one posterior serves all rows. It is not mirrored for `--smallest`.
        """
        if len(self.bandits) != 1 or self.account.has_features:
            return None
        schedule, belief = copy.deepcopy(*self.bandits.values())
        return self.account.family(*(x[-1] for x in belief.parameters(schedule.finish()))), self.labels

    def spelled(self, batch: int) -> str:
        """Where one of `latest["batch"]` starts, for people."""
        return self.reading.spelled(int(self.survey.batches.starts[batch]))

    @property
    def unstated(self) -> list[str]:
        return self.advice.unstated

    @property
    def causes(self) -> tuple[str, str]:
        return self.advice.causes

    def findings(self, general: list[str]) -> list[str]:
        return self.advice.findings([*general, *self.history.absences()])

    def notes(self) -> Iterator[str]:
        """What was assumed."""
        yield from () if self.reading.lists_arms else self.available.described(self.reading)
        yield from self.advice.notes()
