"""From batches of a log to sums that add up in any order."""

import dataclasses
from typing import Any, Self

import numpy as np

from tsprop_jax._driver import Driver
from tsprop_jax._policies import Policy, Question, Scores, Shared
from tsprop_jax._policies.fixed import Greedy, Recorded, Uniform
from tsprop_jax._policies.linear import Linear
from tsprop_jax._policies.shared import Layout
from tsprop_jax._tables.labels import label
from tsprop_jax._tables.options import feature_names, find, lookup
from tsprop_jax._tables.rows import Rows
from tsprop_jax.logs._check import Actions
from tsprop_jax.logs._evaluate.design import Design
from tsprop_jax.logs._evaluate.reward_model import RewardModel
from tsprop_jax.logs._evaluate.targets import Column
from tsprop_jax.logs._steps import logged_columns
from tsprop_jax.models._regression import rows_by_arm
from tsprop_jax.ope import RewardDistribution, _formulas
from tsprop_jax.ope._groups import Grouped
from tsprop_jax.ope._moments import Moments
from tsprop_jax.ope._stabilised import Stabiliser, Weighted
from tsprop_jax.ope._trust import WeightSummary, unsupported_mass

_SEGMENT_ENDS = np.round(100 * 10 ** (np.arange(90) / 8))  # rows; the report shows the estimate at each
_LARGEST_LOG_WEIGHT = 150  # past this, sums of a weight's fourth power overflow
_REWARD_DIGITS = 5  # kept for quantiles, so that memory does not grow with the log
_TARGET_ADVICE = "check --target-propensity"
_IN_INTERVALS = ("w", "wr", "clipped_r", "expected", "residual", "switched", "shrunk")  # terms that have a slope


class Tally(dict[tuple[Any, ...], Any]):
    """Sums by (target, kind, perhaps more). The target None is the logging policy."""

    def __add__(self, other: "Tally") -> "Tally":
        for key, value in other.items():
            self[key] = self[key] + value if key in self else value
        return self

    def parts(self, name: str | None, kind: str) -> list[Any]:
        return [self[key] for key in sorted(key for key in self if key[:2] == (name, kind))]


def _rounded(reward: np.ndarray) -> np.ndarray:
    power = np.clip(_REWARD_DIGITS - 1 - np.floor(np.log10(np.abs(reward) + (reward == 0))), -300, 300)
    up, down = 10 ** np.maximum(power, 0), 10 ** np.maximum(-power, 0)
    return np.round(reward * up / down) * down / up


def _recorded(head: Rows) -> Recorded | None:
    """The columns of `score --all-arms`, if the log has them beside its propensities."""
    if (own := lookup(head.names, head.options.propensity)) is None or not lookup(head.names, head.options.action):
        return None
    by_arm = {
        label(x.removeprefix(f"{own}_")): x for x in head.stored if x.startswith(f"{own}_") and x != f"{own}_error"
    }
    if len(by_arm) < 2:
        return None
    scores = (found := Recorded(by_arm)).score(head, Question())
    fits = (scores.action >= 0) & (np.abs(np.asarray(scores.p).sum(1) - 1) < 0.01)
    return found if fits[head.good].all() else None


@dataclasses.dataclass(frozen=True)
class Evaluation:
    targets: dict[str, Policy | Column]
    logging: Policy | None
    recorded: Recorded | None  # stands in for `logging`, to give the arms that were not played
    design: Design
    n_rows: int  # about
    origin: float  # one of the rewards
    epsilon: float
    max_weight: float
    double: bool
    rtol: float | None

    @classmethod
    def of(
        cls, driver: Driver, targets: dict[str, Policy | Column], logging: Any, design: Design, **settings: Any
    ) -> Self:
        reward = (head := driver.head()).rewards()
        recorded = None if logging or all(isinstance(x, Column) for x in targets.values()) else _recorded(driver.head())
        return cls(
            targets, logging, recorded, design, driver.log.n_rows, float(reward[head.good][:1].sum()), **settings
        )

    @property
    def policies(self) -> dict[str, Policy]:
        return {name: x for name, x in self.targets.items() if not isinstance(x, Column)}

    @property
    def _plain_policies(self) -> list[Policy]:
        return [x.policy if isinstance(x, Greedy) else x for x in self.policies.values()]

    @property
    def layout(self) -> Layout | None:
        return next((x.layout for x in self._plain_policies if isinstance(x, Shared)), None)

    @property
    def pairs(self) -> list[tuple[str, str | None]]:
        """Each target is compared with the logging policy, and with the first target."""
        first, *others = self.targets
        return [*((name, None) for name in self.targets), *((name, first) for name in others)]

    @property
    def width(self) -> int:
        return sum(x.width for x in filter(None, (self.logging, self.recorded, *self.policies.values()))) + 30 * len(
            self.targets
        )

    def features(self, head: Rows) -> list[str]:
        """The reward model's: those of `--features`, or else those that the targets read."""
        own = [name for x in self._plain_policies if isinstance(x, Linear) for name in x.columns(head.names)]
        return feature_names(head.names, head.options) or list(dict.fromkeys(own))

    def columns(self, head: Rows) -> list[str]:
        columns = [head.reward_column, *self.design.columns]
        columns += [find(head.names, x.name, _TARGET_ADVICE) for x in self.targets.values() if isinstance(x, Column)]
        if self.logging is None:
            advice = (
                "name its column with --propensity, or pass --logging with the policy that wrote the "
                "log, or --logging replay"
            )
            columns.append(find(head.names, head.options.propensity, advice))
        for policy in filter(None, (self.logging, self.recorded, *self.policies.values())):
            columns += logged_columns(head, policy)
        return columns + (self.features(head) if self.policies else [])

    def _logged(self, rows: Rows, question: Question) -> tuple[np.ndarray, Scores | None]:
        if self.logging is None:
            return rows.logged(), self.recorded.score(rows, question) if self.recorded else None
        scores = self.logging.score(rows, question).mixed(self.epsilon)
        scores.reject_lacking(rows)
        rows.reject(scores.log_p == -np.inf, rows.action_column, "the logging policy never plays this arm")
        return scores.log_p, scores

    def _weights(self, rows: Rows, log_logging: np.ndarray, scores: dict[str, Scores]) -> dict[str, np.ndarray]:
        blamed, weights = rows.action_column if self.logging else find(rows.names, rows.options.propensity, ""), {}
        for name, target in self.targets.items():
            log_p = (
                rows.log_probabilities(target.name, _TARGET_ADVICE, zero_too=True)
                if isinstance(target, Column)
                else scores[name].log_p
            )
            log_weight = log_p - np.where(rows.good, log_logging, 0)
            rows.reject(
                log_weight > _LARGEST_LOG_WEIGHT, blamed, "the logging propensity is so small that the weight overflows"
            )
            weights[name] = np.exp(np.where(rows.good, log_weight, 0))
        return weights

    def tally(self, model: RewardModel | None, rows: Rows) -> Tally | None:
        # The logging policy goes first: a replay must learn from rows that are bad only for the evaluation.
        log_logging, logging = self._logged(rows, question := Question(True, True, self.double, self.rtol))
        reward, (batch, unit), question = (
            rows.rewards(),
            self.design.read(rows, self.logging),
            question._replace(log_logging=log_logging),
        )
        scores = {
            name: x.beside(logging)
            if isinstance(x, Uniform) and logging and not rows.options.arms
            else x.score(rows, question)
            for name, x in self.policies.items()
        }
        weights = self._weights(rows, log_logging, scores)
        inputs = np.empty(0) if model is None else model.fitting.inputs(rows)
        if not rows.good.any():
            return None
        good, number = slice(None) if rows.good.all() else rows.good, rows.first + np.arange(len(rows))
        reward, unit, found = reward[good], None if unit is None else unit[good], Tally()
        if self.logging is not None and logging is not None:
            found[None, "actions"] = Actions.of(rows, logging)
        found |= {(None, "watched", i): x for i, x in enumerate(self.design.watched(rows, log_logging))}
        levels, level = np.unique(reward, return_inverse=True)
        levels, merged = np.unique(_rounded(levels), return_inverse=True)
        level, first = merged[level], weights[next(iter(weights))][good]
        segments = list(rows_by_arm(np.searchsorted(_SEGMENT_ENDS, number[good], side="right")))
        weighted: dict[str | None, Weighted] = {None: Weighted(np.ones(len(reward)))}
        for name, weight in weights.items():
            weighted[name] = Weighted(weight := weight[good])
            terms = _formulas.row_terms(reward, weight) | _formulas.clipped_terms(reward, weight, self.max_weight)
            found[name, "weights"] = WeightSummary.of(reward, weight)
            found[name, "rewards"] = RewardDistribution(
                levels, np.bincount(level, weight), np.bincount(level, weight**2)
            )
            if name in scores and model is not None:
                predicted, expected = (x[good] for x in model.predict(rows, inputs, number, scores[name]))
                terms |= _formulas.model_terms(reward, weight, predicted, expected)
                terms |= _formulas.switch_terms(reward, weight, predicted, self.max_weight)
                terms |= _formulas.shrinkage_terms(reward, weight, predicted, self.max_weight**2)
                p, found[name, "lacking"] = np.asarray(scores[name].p)[good], int((scores[name].action[good] < 0).sum())
                if logging is None:  # then all that is known is which arms the log never shows
                    found[name, "unsupported"] = float(p[:, model.unseen(scores[name].labels)].sum())
                else:
                    beside = logging.aligned(scores[name].labels)[good]
                    found[name, "unsupported"], weighted[name] = (
                        unsupported_mass(p, beside),
                        Weighted.of(weight, p, beside, self.n_rows),
                    )
            others = {"reward": reward, ("first", "w"): first, ("first", "wr"): first * reward}
            for i, at in segments:
                found[name, "moments", i] = Moments.of(
                    {key: x[at[0] : at[-1] + 1] for key, x in (terms | others).items()}
                )
            if unit is not None:
                own = {key: x for key, x in terms.items() if key in _IN_INTERVALS}
                found[name, "units"] = Grouped.of([unit], {"n": np.ones(len(unit)), **own, **others})
        found[None, "stabiliser"] = Stabiliser.of(reward, weighted, self.pairs, batch[good], unit, self.origin)
        return found
