"""`fit`: a policy from a log, in two passes. One finds the arms and the units, and one updates the model."""

import collections
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax._driver import Driver
from tsprop_jax._policies.linear import Linear, Standardiser
from tsprop_jax._policies.policy_file import Storable, stored_arrays
from tsprop_jax._policies.shared import Layout, Shared
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._posteriors import Normal
from tsprop_jax._shapes import Requests
from tsprop_jax._shapes.rows import Rows
from tsprop_jax._tables.errors import MOST_ARMS, MOST_LOADED_BYTES, LogError
from tsprop_jax._tables.labels import in_natural_order, lookalikes
from tsprop_jax._tables.options import Options, feature_names
from tsprop_jax._tables.wording import counted, warn
from tsprop_jax.logs._keywords import SHAPES, check_values, job, opened, options_of
from tsprop_jax.logs._results import PolicyResult, Table, check_policy_output
from tsprop_jax.logs._show import shown
from tsprop_jax.models import BetaBernoulli, LinearRegression, LogisticRegression

_UPDATE_VALUES = 1 << 22  # a logistic fit depends on its batches, so their size must not depend on the file's layout


@dataclasses.dataclass(frozen=True, repr=False)
class Fitted(PolicyResult):
    _policy: Storable
    model: str
    n_rows: int
    n_skipped: int

    @property
    def summary(self) -> str:
        policy = self._policy
        what = (
            counted(len(policy.mean), "shared weight")
            if isinstance(policy, Shared)
            else counted(len(policy.labels), "arm")
        )
        return f"Fitted {what} to {counted(self.n_rows, 'row')}"

    def _parts(self) -> Iterator[Any]:
        yield [f"{self.summary}, with the {self.model} model."]
        if isinstance(policy := self._policy, Shared):
            weights = np.array([policy.mean, np.linalg.norm(policy.factor, axis=1)]) / policy.spread
            yield Table(
                ["feature", "weight", "sd"], [[str(i), f"{x:.4g}", f"{sd:.2g}"] for i, (x, sd) in enumerate(weights.T)]
            )
        else:
            yield from shown(policy)._parts()

    def _content(self) -> dict[str, Any]:
        return {"model": self.model, "n": self.n_rows, "skipped": self.n_skipped, "policy": stored_arrays(self._policy)}


def reject_rewards(rows: Rows, reward: np.ndarray, model: str) -> None:
    if model in ("beta", "logistic"):
        others = "for others use --model normal or --model linear"
        advice = f"--model {model} needs rewards from 0 to 1; {others}, and for totals name their counts with --trials"
        if rows.counts is not None:
            advice = f"--model {model} needs a total from 0 to the trials, so no more successes than trials; {others}"
        rows.reject((reward < 0) | (reward > 1), rows.reward_column, advice)


def check_model(model: str, options: Options, *, diagonal: bool, shared: bool, own_features: bool = False) -> None:
    """With `own_features`, those of the options are for something else, or the model's are found another way."""
    has_features = model in ("linear", "logistic")
    if shared and not has_features:
        raise LogError("--shared is for --model linear or --model logistic")
    if not (shared or own_features) and bool(options.features) != has_features:
        needs = "takes no --features; linear and logistic do" if options.features else "needs --features, such as 'x*'"
        raise LogError(f"--model {model} {needs}")
    if diagonal and model != "logistic":
        raise LogError("--diagonal is for --model logistic")


def refuse_averaged(head: Rows, needs: str) -> None:
    """For a job that `needs` the rewards' variance."""
    if head.averaged:
        raise LogError(
            f"{needs} the variance of the rewards, which totals lack unless they count successes: "
            f"{head.reward_column!r} holds amounts, and their sum does not say how they differ. "
            "Log a row for each decision"
        )


class _Part(NamedTuple):
    """The good rows of a batch."""

    arm: np.ndarray  # an index into the labels
    labels: list[str]  # in a long log, also of the candidates that were never played
    table: np.ndarray  # the features, and then the reward
    counts: np.ndarray  # of the decisions that each row stands for


class _Survey(NamedTuple):
    counts: collections.Counter[str]  # decisions for each arm
    mean: np.ndarray  # of the features and then the reward
    spread: np.ndarray


@dataclasses.dataclass(frozen=True)
class _Fit:
    driver: Driver
    model: str
    prior_variance: float
    exploration: float
    diagonal: bool
    shared: bool

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.driver.head())

    def _n_features(self, features: list[str]) -> int:
        return self._layout.n_features if self.shared else len(features)

    def _read(self, features: list[str], rows: Rows) -> _Part:
        """Shared weights are fitted as one arm, whose features are the played candidate's."""
        (index, labels), reward = rows.labels(rows.action_column), rows.rewards()
        reject_rewards(rows, reward, self.model)
        values = self._layout.read(rows).played(rows)[1] if self.shared else rows.features(features)
        if self.shared:
            index, labels = np.zeros_like(index), [""]
        elif isinstance(rows, Requests):
            index, labels = rows.candidates()
            index = index[rows.source]
        count, good = np.ones(len(rows)) if rows.counts is None else rows.counts, rows.good
        return _Part(index[good], labels, np.hstack([values, reward[:, None]])[good], count[good].astype(float))

    def _rows(self, features: list[str], doing: str) -> Iterator[_Part]:
        head, width = self.driver.head(), self._n_features(features) * (16 if self.shared else 1)
        columns = [head.action_column, head.reward_column, *features]
        return self.driver.each(functools.partial(self._read, features), columns, width, doing)

    def _survey(self, features: list[str]) -> _Survey:
        counts: collections.Counter[str] = collections.Counter()
        origin, sums = None, np.zeros((2, self._n_features(features) + 1))
        is_long = self.driver.options.request is not None
        for index, labels, table, count in self._rows(features, "Reading"):
            played = zip(labels, np.bincount(index, count, len(labels)).tolist(), strict=True)
            counts.update({label: int(n) for label, n in played if n or (is_long and label)})
            if len(counts) > MOST_ARMS:
                raise LogError(f"more distinct actions than the limit of {MOST_ARMS:,} arms; check --action")
            if len(table):
                origin = table[0] if origin is None else origin
                with np.errstate(over="ignore"):
                    sums += count @ (table - origin), count @ (table - origin) ** 2
        if origin is None:
            raise LogError("there are no good rows to fit")
        if not np.isfinite(sums).all():
            raise LogError("a feature or the reward is so large that its square overflows; rescale it")
        shift, square = sums / counts.total()
        spread = np.sqrt(np.maximum(square - shift**2, 0))
        return _Survey(counts, origin + shift, np.where(spread > 0, spread, 1))

    def _updates(self, features: list[str], arms: list[str]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each row's arm, its count, and its features and reward."""
        size, number = _UPDATE_VALUES // (self._n_features(features) + 16), {arm: i for i, arm in enumerate(arms)}
        held: list[np.ndarray] = []
        for index, labels, table, count in self._rows(features, "Fitting"):
            held.append(np.column_stack([np.array([number.get(x, -1) for x in labels], float)[index], count, table]))
            while sum(map(len, held)) >= size:
                ready, *held = np.split(np.vstack(held), [size])
                yield ready[:, 0].astype(int), ready[:, 1], ready[:, 2:]
        rest = np.vstack(held)
        yield rest[:, 0].astype(int), rest[:, 1], rest[:, 2:]

    def run(self) -> Storable:
        check_model(self.model, self.driver.options, diagonal=self.diagonal, shared=self.shared)
        features = (
            self._layout.features if self.shared else feature_names(self.driver.head().names, self.driver.options)
        )
        if self.model in ("normal", "linear"):
            refuse_averaged(self.driver.head(), f"--model {self.model} needs")
        survey = self._survey(features)
        arms = in_natural_order(list(survey.counts))
        if warning := lookalikes(arms, self.driver.head().action_column):
            warn(warning)
        if 32 * len(arms) * len(survey.mean) ** (1 if self.diagonal else 2) > MOST_LOADED_BYTES:
            raise LogError(f"{len(arms):,} arms with {len(features):,} features are too many; use fewer, or --diagonal")
        updates = self._updates(features, arms)
        return self._beta(arms, updates) if self.model == "beta" else self._regression(arms, features, survey, updates)

    def _beta(self, arms: list[str], updates: Any) -> ArmTable:
        alpha, beta = np.ones((2, len(arms)))
        for action, count, table in updates:
            alpha += np.bincount(action, count * table[:, -1], len(arms))
            beta += np.bincount(action, count * (1 - table[:, -1]), len(arms))
        return ArmTable.single(arms, BetaBernoulli(alpha, beta).posterior(exploration=self.exploration))

    def _regression(self, arms: list[str], features: list[str], survey: _Survey, updates: Any) -> Storable:
        """A linear model is fitted to standardised rewards with unit noise, then scaled to its residuals."""
        shape, logistic = (len(arms), len(survey.mean)), self.model == "logistic"
        model: Any = (
            LogisticRegression.prior(*shape, variance=self.prior_variance, diagonal=self.diagonal)
            if logistic
            else LinearRegression.prior(*shape, variance=self.prior_variance)
        )
        squares = 0.0
        for action, count, table in updates:
            standard = (table - survey.mean) / survey.spread
            reward = table[:, -1] if logistic else standard[:, -1].copy()
            standard[:, -1], squares = 1, squares + count @ reward**2
            model = model._updated(standard, action, reward, count)
        mean, factor = model.mean, self.exploration * model._factor
        if not self.diagonal:  # a square root's signs are arbitrary, and must not depend on rounding
            factor = factor * np.where(factor[:, :1] < 0, -1, 1)
        if not logistic:
            free = sum(max(count - shape[1], 0) for count in survey.counts.values())
            residual = max(squares - np.einsum("kd,kde,ke", mean, model.precision, mean), 0)
            noise = np.sqrt((residual + 1) / (free + 1))  # as if one more row had the rewards' whole variance
            mean, factor = (
                mean * survey.spread[-1] + survey.mean[-1] * np.eye(shape[1])[-1],
                factor * noise * survey.spread[-1],
            )
        if self.shared:
            root = np.diag(factor[0, :-1]) if self.diagonal else np.linalg.qr(factor[0, :-1].T).R.T
            return Shared(self._layout, survey.mean[:-1], survey.spread[:-1], mean[0, :-1], root)
        if not features:
            return ArmTable.single(arms, Normal(mean[:, 0], np.abs(factor[:, 0, 0])))
        return Linear(arms, Standardiser(features, survey.mean[:-1], survey.spread[:-1]), mean, factor)


@job
def fit(
    log: Any,
    model: str,
    *,
    output: Any = None,
    prior_variance: float = 10.0,
    exploration: float = 1.0,
    diagonal: bool = False,
    shared: bool = False,
    on_error: str = "stop",
    progress: bool | None = None,
    **options: Any,
) -> Fitted:
    """The Thompson sampling policy of a Bayesian reward model fitted to `log`. It has `save(path)`.

    Args:
        log: as for `score`.
        model: "beta" or "normal"; or "linear" or "logistic", which need `features`.
        output: a policy file to write (.npz).
        prior_variance: of each standardised weight.
        exploration: multiplies every standard deviation.
        diagonal: keeps variances alone (Chapelle and Li's Algorithm 3).
        shared: fits one set of weights, on the features of each row's candidates.
        on_error: "skip" leaves bad rows out.
        progress: as for `score`.
        **options: `action`, `reward` and `features`; `trials`, or `request` and `chosen`; and how to read files.
    """
    check_values({"model": model})
    if model == "student-t":
        raise LogError("--model student-t is for replay; --model normal also estimates the rewards' variance")
    if output is not None:
        check_policy_output(output, log)
    with opened(log, options_of(options, "action", "reward", "features", *SHAPES), on_error, progress) as driver:
        policy = _Fit(driver, model, prior_variance, exploration, diagonal, shared).run()
    fitted = Fitted(policy, model, driver.counts.used, driver.counts.skipped)
    if output is not None:
        fitted.save(output)
    driver.warn_of_skipped()
    return fitted
