"""A replayed system as a policy. It learns from the rows that it scores, so it must see each once, in the log's order.

A log that is in order of its updates is replayed as it streams by. Any other is first loaded, sorted and replayed, and
its propensities are kept until the rows come by again.
"""

import copy
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from tsprop_jax._driver import Driver, progress
from tsprop_jax._policies import Question, Scores
from tsprop_jax._policies.linear import Linear
from tsprop_jax._posteriors import Beta, Normal, Posterior
from tsprop_jax._tables.errors import LogError, listed
from tsprop_jax._tables.labels import label, matched
from tsprop_jax._tables.options import feature_names, plain
from tsprop_jax._tables.rows import Rows
from tsprop_jax._tables.times import NEVER
from tsprop_jax._tables.wording import warn
from tsprop_jax.logs._replay.account import Account
from tsprop_jax.logs._replay.arms import Availability, Stated
from tsprop_jax.logs._replay.beliefs import BELIEFS
from tsprop_jax.logs._replay.chances import Posteriors, chances
from tsprop_jax.logs._replay.events import Events, Reading
from tsprop_jax.logs._replay.history import History
from tsprop_jax.logs._replay.priors import Prior
from tsprop_jax.logs._replay.schedule import Schedule
from tsprop_jax.logs._replay.survey import Survey
from tsprop_jax.models._regression import rows_by_arm

_CHUNK_VALUES = 1 << 21
_OF_POSITION = re.compile(r"(^|_)(position|pos|slot|rank|place|placement)(_|$)")


@dataclasses.dataclass
class Replayed:
    account: Account
    reading: Reading
    prior: Prior
    available: Availability
    history: History
    columns_read: list[str]
    slates: bool
    double: bool
    survey: Survey
    names: list[str]  # of the log's columns
    bandits: dict[int, tuple[Schedule, Any]] = dataclasses.field(default_factory=dict)
    stored: list[np.ndarray] | None = None  # what `_replayed` gave for every row of a log that is out of order
    latest: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # see `score`

    @classmethod
    def of(cls, driver: Driver, account: Account, *, double: bool, for_evaluation: bool = False) -> Self:
        head, options, prior = driver.head(), driver.options, Prior.of(account, driver.options)
        own = prior.policy.columns(head.names) if isinstance(prior.policy, Linear) else None
        contextual = account.model in ("linear", "logistic")
        account.check(options, own_features=bool(own) or (for_evaluation and not contextual))
        named = feature_names(head.names, options, filter(None, account.columns)) if contextual else []
        if own and named and set(own) != set(named):
            raise LogError("--features differs from those of --prior; leave it out")
        reading, survey = Reading.of(driver, account, own or named), Survey()
        stated = (
            None
            if isinstance(account.availability, str) and account.availability in ("always", "played")
            else Stated.read(account.availability, options, reading)
        )
        given = list(map(label, options.arms)) or [
            *(prior.policy.labels if prior.policy else ()),
            *(stated.arms if stated else ()),
        ]
        reading.arms, reading.closed = {x: i for i, x in enumerate(dict.fromkeys(given))}, bool(options.arms)

        def good_events(rows: Rows) -> Events:
            events = reading(rows)
            return events if rows.good.all() else events.at(rows.good)

        for events in driver.each(good_events, reading.columns(head), len(reading.features), "Reading"):
            survey.add(events, reading.cuts(events.clock))
        if not driver.counts.used:
            raise LogError("there are no good rows to replay")
        survey.renumber(*reading.close())
        arms, used = reading.arms, {segment for segment, _ in survey.spans}
        given_arms = [
            [] if i not in used else list(arms.values()) if options.arms else matched(prior.labels(key), arms).tolist()
            for key, i in reading.segments.items()
        ]
        if prior.policy and (
            new := [
                x
                for x, i in zip(arms, matched(list(arms), dict.fromkeys(prior.policy.labels, 0)), strict=True)
                if i < 0
            ]
        ):
            warn(
                f"--prior lacks {listed(new)}, so they start from "
                f"{', '.join(f'{k}={x:g}' for k, x in prior.values.items())}"
            )
        available = Availability.of(reading, survey, given_arms, stated)
        history, slates = History(reading, survey), bool(options.position)
        return cls(
            account, reading, prior, available, history, reading.columns(head), slates, double, survey, head.names
        )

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

    def spelled(self, batch: int) -> str:
        """Where one of `latest["batch"]` starts, for people."""
        return self.reading.spelled(int(self.survey.batches.starts[batch]))

    def final(self) -> tuple[Posterior, list[str]] | None:
        """The posterior of each arm's mean reward after the last reward, and the arms' labels.

        None unless one posterior serves all rows. It is not mirrored for `--smallest`.
        """
        if len(self.bandits) != 1 or self.reading.features:
            return None
        schedule, belief = copy.deepcopy(*self.bandits.values())
        cut, zero = np.array([schedule.next_cut()]), np.zeros(1, np.int64)
        idle = Events(zero, zero, zero, cut, zero + NEVER, zero + np.nan, np.empty((1, 0)))
        parameters = belief.parameters(schedule.advance(idle, cut), idle.features)
        return (Beta if self.account.model == "beta" else Normal)(*(x[-1] for x in parameters)), self.labels

    @property
    def unstated(self) -> list[str]:
        """Likely reasons why replayed propensities collapse to nearly 0: settings that the account leaves out."""
        found, variance = [], self.survey.reward_variance
        if self.account.model in ("normal", "linear") and self.account.noise_variance is None and variance > 2:
            found.append(
                f"The replay took the noise variance to be 1, but the rewards' variance is {variance:.3g}. "
                "State the system's own with --noise-variance."
            )
        if not self.slates and (name := next((x for x in self.names if _OF_POSITION.search(plain(x))), None)):
            found.append(
                f"The replay took every action to be in the top position. If column {name!r} holds positions in "
                "a slate, name it with --position."
            )
        return found

    @property
    def width(self) -> int:
        n_inputs = len(self.reading.features) + 1
        return 4 * len(self.reading.arms) + 4 * n_inputs**2

    def columns(self, names: Sequence[str]) -> list[str]:
        return self.columns_read

    def _events(self, rows: Rows) -> tuple[Events, np.ndarray]:
        """Also which arms each row had."""
        events, mask = self.reading(rows), np.zeros((len(rows), len(self.reading.arms)), bool)
        good = np.flatnonzero(rows.good)
        for segment, own in rows_by_arm(events.segment[good]):
            period, masks = self.available.epochs(segment, events.clock[good[own]])
            mask[good[own]] = masks[period]
        rows.reject(
            ~mask[np.arange(len(rows)), events.action],
            rows.action_column,
            "by --availability, the arm was not available then",
        )
        if self.slates:
            rows.reject(
                events.position >= mask.sum(1), rows.position_column, "the position is past the last available arm"
            )
        return events._replace(features=self.prior.inputs(events.features)), mask

    def _posteriors(self, segment: int, events: Events, mask: np.ndarray) -> tuple[Posteriors, np.ndarray, np.ndarray]:
        """One bandit's distinct posteriors, each row's index among them, and each row's number of its update."""
        if segment not in self.bandits:
            start = self.prior.arrays(self.history.keys[segment], self.labels, events.features.shape[1])
            self.bandits[segment] = (
                Schedule(self.account, self.slates),
                BELIEFS[self.account.model](self.account, start),
            )
        schedule, belief = self.bandits[segment]
        steps = schedule.advance(events, self.reading.cuts(events.clock))
        first, second = belief.parameters(steps, events.features)
        period, masks = self.available.epochs(segment, events.clock)
        update = steps.ticks[steps.state] * max(len(masks) - 1, 1) + period
        if events.features.shape[1]:
            return Posteriors(first, second, mask).as_played(self.account), np.arange(len(mask)), update
        if period.min() == period.max():
            rows, which = np.flatnonzero(np.r_[True, np.diff(steps.state) > 0]), steps.state
        else:
            _, rows, which = np.unique(update, return_index=True, return_inverse=True)
            first, second = first[steps.state[rows]], second[steps.state[rows]]
        found = Posteriors(first, second, mask[rows]).as_played(self.account)
        self.history.add_posteriors(segment, update[rows], events.clock[rows], found)
        return found, which, update

    def _replayed(self, events: Events, mask: np.ndarray) -> list[np.ndarray]:
        """Each row's log propensity, all arms' propensities and its update. Rows are good and in order."""
        parts, (which, update), n_before = [], np.empty((2, len(mask)), np.int64), 0
        for segment, rows in rows_by_arm(events.segment):
            own = slice(None) if len(rows) == len(mask) else rows
            posteriors, index, update[own] = self._posteriors(segment, events.at(own), mask[own])
            which[own], n_before = n_before + index, n_before + len(posteriors.mask)
            parts.append(posteriors)
        posteriors = parts[0] if len(parts) == 1 else Posteriors(*map(np.concatenate, zip(*parts, strict=True)))
        log_p, p = chances(self.account, posteriors, which, events.action, events.position, self.double)
        scores = Scores(self.labels, events.action, events.position, mask.sum(1), log_p, p, mask).mixed(
            self.account.epsilon
        )
        assert scores.p is not None
        self.history.add(events, scores.p)
        return [scores.log_p, scores.p, update]

    def _out_of_order(self, driver: Driver) -> list[np.ndarray]:
        def loaded(rows: Rows) -> tuple[np.ndarray, ...]:
            events, mask = self._events(rows)
            return tuple(x[rows.good] for x in (rows.first + np.arange(len(rows)), mask, *events))

        parts = driver.each(loaded, self.columns_read, self.width, "Loading")
        number, mask, *columns = map(np.concatenate, zip(*parts, strict=True))
        events, n_all = Events(*columns), driver.counts.rows
        order, size = np.argsort(events.clock, kind="stable"), max(2 * _CHUNK_VALUES // self.width, 1)
        stored = [np.zeros(n_all), np.zeros((n_all, mask.shape[1])), np.zeros(n_all, np.int64)]
        with progress.shown(len(order), "Replaying", driver.progress) as advance:
            for rows in (order[start : start + size] for start in range(0, len(order), size)):
                for whole, part in zip(stored, self._replayed(events.at(rows), mask[rows]), strict=True):
                    whole[number[rows]] = part
                advance(len(rows))
        return stored

    def score(self, rows: Rows, question: Question) -> Scores:
        """It leaves in `latest` each row's "bandit" (an index into `keys`), its "batch" and its bandit's "update"."""
        events, mask = self._events(rows)
        if self.stored is not None:
            found = [x[rows.first : rows.first + len(rows)] for x in self.stored]
        elif len(rows) and rows.good.all():
            found = self._replayed(events, mask)
        else:
            found = [np.zeros(len(rows)), np.zeros(mask.shape), np.zeros(len(rows), np.int64)]
            for whole, part in zip(
                found, self._replayed(events.at(rows.good), mask[rows.good]) if rows.good.any() else (), strict=False
            ):
                whole[rows.good] = part
        log_p, p, update = found
        batch = self.survey.batches.of(self.reading.cuts(events.clock))
        self.latest = {"bandit": events.segment, "batch": batch, "update": update}
        rows.reject(
            np.isnan(log_p),
            rows.action_column,
            "the posterior is outside the range where accuracy is promised, which --double widens",
        )
        return Scores(self.labels, events.action, events.position, mask.sum(1), log_p, p, mask)

    @property
    def causes(self) -> tuple[str, str]:
        """Of a log that explores more than the replay, and of one that explores less."""
        noisy = self.account.model in ("normal", "linear")
        more = [
            "update less often (--batch, --every) or get its rewards later (--reward-time)",
            "mix in uniform choices (--epsilon)",
            "forget old rewards (--discount, --window)",
            "have a stronger --prior",
        ]
        less = [
            "update more often or sooner",
            "mix in fewer uniform choices (--epsilon)",
            "start from a --prior that already knew the arms",
        ]
        more += ["assume a larger --noise-variance"] * noisy + [
            f"play the {'largest' if self.account.smallest else 'smallest'} draw (--smallest)"
        ]
        less += ["assume a smaller --noise-variance"] * noisy + ["run a bandit for each segment (--by)"] * (
            not self.account.by
        )
        first, second = (f"Did the system {', '.join(x[:-1])}, or {x[-1]}?" for x in (more, less))
        return first, second

    def findings(self, general: list[str]) -> list[str]:
        found = [*general, *self.history.absences()]
        found = self.unstated * bool(found) + found
        asked = any(x.endswith("?") for x in found)
        return found + [
            "Are the --prior, the schedule of updates and the arms (--arms, --availability) the system's own?"
        ] * bool(found and not asked)

    def notes(self) -> Iterator[str]:
        """What was assumed."""
        yield from self.available.described(self.reading)
        if self.account.prior is None:
            yield (
                "Prior taken to be "
                f"{', '.join(f'{name}={x:g}' for name, x in self.prior.values.items())}; --prior changes it."
            )
        if self.account.model in ("normal", "linear") and self.account.noise_variance is None:
            yield "Rewards taken to have a noise variance of 1; --noise-variance changes it."
        if not (self.account.batch or self.account.time):
            yield (
                f"Updates taken to follow every {'slate' if self.slates else 'row'}, in the log's order; "
                "--batch or --time changes it."
            )
