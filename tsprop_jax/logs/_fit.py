"""Fits a policy to a log in two passes: one finds the arms and the units, and one updates the model."""

import collections
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax._posteriors import Normal
from tsprop_jax.logs._errors import MOST_ARMS, MOST_LOADED_BYTES, LogError, located
from tsprop_jax.logs._files import Source
from tsprop_jax.logs._labels import in_natural_order
from tsprop_jax.logs._options import Options, feature_names
from tsprop_jax.logs._policies.linear import Linear, Standardiser
from tsprop_jax.logs._policies.policy_file import Storable
from tsprop_jax.logs._policies.shared import Layout, Shared
from tsprop_jax.logs._policies.table import ArmTable
from tsprop_jax.logs._rows import Rows
from tsprop_jax.logs._stream import Advance, batches, ignore
from tsprop_jax.models import BetaBernoulli, LinearRegression, LogisticRegression

MODELS = ("beta", "normal", "linear", "logistic")
_UPDATE_VALUES = 1 << 22  # a logistic fit depends on its batches, so their size must not depend on the file's layout


class Fitted(NamedTuple):
    policy: Storable
    n_rows: int
    n_skipped: int


class _Survey(NamedTuple):
    counts: collections.Counter[str]  # rows of each arm
    mean: np.ndarray  # of the features and then the reward
    spread: np.ndarray
    n_read: int


@dataclasses.dataclass(frozen=True)
class Fit:
    log: Source
    options: Options
    model: str
    prior_variance: float = 10.0
    exploration: float = 1.0
    diagonal: bool = False
    skip: bool = False
    shared: bool = False

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(Rows(self.log.head(), self.options, self.log.style))

    def _n_features(self, features: list[str]) -> int:
        return self._layout.n_features if self.shared else len(features)

    def _rows(self, features: list[str], advance: Advance) -> Iterator[tuple[int, np.ndarray, list[str], np.ndarray]]:
        """Each batch's length, its good rows' indices into its labels, the labels, and the features and reward.

        Shared weights are fitted as one arm, whose features are the played candidate's.
        """
        head = Rows(self.log.head(), self.options, self.log.style)
        for placed in batches(
            self.log.pieces, [head.action_column, head.reward_column, *features], len(features) + 2, advance
        ):
            with placed.located():
                rows = Rows(placed.batch, self.options, self.log.style)
                (index, labels), reward = rows.labels(rows.action_column), rows.rewards()
                if self.model in ("beta", "logistic"):
                    advice = f"--model {self.model} needs rewards from 0 to 1; for others use normal or linear"
                    rows.reject((reward < 0) | (reward > 1), rows.reward_column, advice)
                if self.shared:
                    index, labels = np.zeros_like(index), [""]
                values = self._layout.read(rows).played(rows)[1] if self.shared else rows.features(features)
                table = np.hstack([values, reward[:, None]])
                if not self.skip:
                    rows.raise_first()
            yield len(rows), index[rows.good], labels, table[rows.good]

    def _survey(self, features: list[str]) -> _Survey:
        counts: collections.Counter[str] = collections.Counter()
        origin, sums, n_read = None, np.zeros((2, self._n_features(features) + 1)), 0
        for n_rows, index, labels, table in self._rows(features, ignore):
            n_read += n_rows
            counts += dict(zip(labels, np.bincount(index, minlength=len(labels)).tolist(), strict=True))  # type: ignore[arg-type]
            if len(counts) > MOST_ARMS:
                raise LogError(f"more distinct actions than the limit of {MOST_ARMS:,} arms; check --action")
            if len(table):
                origin = table[0] if origin is None else origin
                with np.errstate(over="ignore"):
                    sums += (table - origin).sum(0), ((table - origin) ** 2).sum(0)
        if origin is None:
            raise LogError("there are no good rows to fit")
        if not np.isfinite(sums).all():
            raise LogError("a feature or the reward is so large that its square overflows; rescale it")
        shift, square = sums / counts.total()
        spread = np.sqrt(np.maximum(square - shift**2, 0))
        return _Survey(counts, origin + shift, np.where(spread > 0, spread, 1), n_read)

    def _updates(
        self, features: list[str], arms: list[str], advance: Advance
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        size, held, number = (
            _UPDATE_VALUES // (self._n_features(features) + 16),
            [],
            {arm: i for i, arm in enumerate(arms)},
        )
        for _, index, labels, table in self._rows(features, advance):
            held.append(np.hstack([np.array([number.get(x, -1) for x in labels], float)[index, None], table]))
            while sum(map(len, held)) >= size:
                ready, *held = np.split(np.vstack(held), [size])
                yield ready[:, 0].astype(int), ready[:, 1:]
        rest = np.vstack(held)
        yield rest[:, 0].astype(int), rest[:, 1:]

    def _features(self) -> list[str]:
        if self.shared and self.model not in ("linear", "logistic"):
            raise LogError("--shared is for --model linear or logistic")
        if not self.shared and bool(self.options.features) != (self.model in ("linear", "logistic")):
            needs = (
                "takes no --features; linear and logistic do"
                if self.options.features
                else "needs --features, such as 'x*'"
            )
            raise LogError(f"--model {self.model} {needs}")
        if self.diagonal and self.model != "logistic":
            raise LogError("--diagonal is for --model logistic")
        return self._layout.features if self.shared else feature_names(self.log.schema.names, self.options)

    def run(self, advance: Advance = ignore) -> Fitted:
        with located(self.log.path):
            features = self._features()
            survey = self._survey(features)
            arms, n_rows = in_natural_order(list(survey.counts)), survey.counts.total()
            if 32 * len(arms) * (len(features) + 1) ** (1 if self.diagonal else 2) > MOST_LOADED_BYTES:
                raise LogError(
                    f"{len(arms):,} arms with {len(features):,} features are too many; use fewer, or --diagonal"
                )
            updates = self._updates(features, arms, advance)
            policy = (
                self._beta(arms, updates) if self.model == "beta" else self._regression(arms, features, survey, updates)
            )
        return Fitted(policy, n_rows, survey.n_read - n_rows)

    def _beta(self, arms: list[str], updates: Any) -> ArmTable:
        model = BetaBernoulli.prior(len(arms))
        for action, table in updates:
            model = model.update(action, table[:, -1])
        return ArmTable.single(arms, model.posterior(exploration=self.exploration))

    def _regression(self, arms: list[str], features: list[str], survey: _Survey, updates: Any) -> Storable:
        """A linear model is fitted to standardised rewards with unit noise, then scaled to its residuals."""
        shape, logistic = (len(arms), len(survey.mean)), self.model == "logistic"
        model: Any = (
            LogisticRegression.prior(*shape, variance=self.prior_variance, diagonal=self.diagonal)
            if logistic
            else LinearRegression.prior(*shape, variance=self.prior_variance)
        )
        squares = 0.0
        for action, table in updates:
            standard = (table - survey.mean) / survey.spread
            reward = table[:, -1] if logistic else standard[:, -1].copy()
            standard[:, -1], squares = 1, squares + reward @ reward
            model = model.update(standard, action, reward)
        mean, factor = model.mean, self.exploration * model._factor
        if not logistic:
            free = sum(max(count - shape[1], 0) for count in survey.counts.values())
            residual = max(squares - np.einsum("kd,kde,ke", mean, model.precision, mean), 0)
            noise = np.sqrt((residual + 1) / (free + 1))  # as if one more row had the rewards' whole variance
            mean, factor = (
                mean * survey.spread[-1] + survey.mean[-1] * np.eye(shape[1])[-1],
                factor * noise * survey.spread[-1],
            )
        if self.shared:
            root = np.diag(factor[0, :-1]) if self.diagonal else np.linalg.qr(factor[0, :-1].T, "r").T
            return Shared(self._layout, survey.mean[:-1], survey.spread[:-1], mean[0, :-1], root)
        if not features:
            return ArmTable.single(arms, Normal(mean[:, 0], np.abs(factor[:, 0, 0])))
        return Linear(arms, Standardiser(features, survey.mean[:-1], survey.spread[:-1]), mean, factor)
