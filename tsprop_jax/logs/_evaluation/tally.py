"""From batches of a log to sums that add up in any order."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from tsprop_jax.logs._check import action_tally, logged_columns
from tsprop_jax.logs._evaluation.reward_model import RewardModel
from tsprop_jax.logs._files import Piece, Source
from tsprop_jax.logs._numbers import Style
from tsprop_jax.logs._options import Options, feature_names, find
from tsprop_jax.logs._policies import Policy, Scores
from tsprop_jax.logs._policies.base import Question
from tsprop_jax.logs._policies.linear import Linear
from tsprop_jax.logs._policies.shared import Layout, Shared
from tsprop_jax.logs._rows import Rows
from tsprop_jax.logs._stream import Advance, batches
from tsprop_jax.models._regression import rows_by_arm
from tsprop_jax.ope import RewardDistribution, _formulas
from tsprop_jax.ope._moments import Moments
from tsprop_jax.ope._trust import WeightSummary, unsupported_mass

_SEGMENT_ENDS = np.round(100 * 10 ** (np.arange(90) / 8))  # rows; the report shows the estimate at each
_LARGEST_LOG_WEIGHT = 150  # past this, sums of a weight's fourth power overflow
_REWARD_DIGITS = 5  # kept for quantiles, so that memory does not grow with the log
_TARGET_ADVICE = "check --target-propensity"


def _merged(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    return first | {key: first[key] + value if key in first else value for key, value in second.items()}


class Tally(NamedTuple):
    segments: dict[int, Moments]  # of the terms named (target, term), and of the reward
    sums: dict[tuple[str | None, str], Any]  # all else that is known of each target; None is the logging policy
    n_skipped: int
    labels: Sequence[str] = ()  # of the logging policy

    def __add__(self, other: Self) -> "Tally":  # type: ignore[override]
        segments, sums = _merged(self.segments, other.segments), _merged(self.sums, other.sums)
        return Tally(segments, sums, self.n_skipped + other.n_skipped, max(self.labels, other.labels, key=len))


def _rounded(reward: np.ndarray) -> np.ndarray:
    power = np.clip(_REWARD_DIGITS - 1 - np.floor(np.log10(np.abs(reward) + (reward == 0))), -300, 300)
    up, down = 10 ** np.maximum(power, 0), 10 ** np.maximum(-power, 0)
    return np.round(reward * up / down) * down / up


def _unsupported(target: Scores, logging: Scores | None, model: RewardModel, good: Any) -> float:
    """Without the logging policy, all that is known is which arms the log never shows."""
    assert target.p is not None
    if logging is None or logging.p is None:
        seen = set(target.labels) if model.fitting.layout else {label for label, _ in model.cells}
        return float(target.p[:, [label not in seen for label in target.labels]][good].sum())
    index = {label: i for i, label in enumerate(logging.labels)}
    aligned = np.pad(logging.p[good], ((0, 0), (0, 1)))[:, [index.get(label, -1) for label in target.labels]]
    return unsupported_mass(target.p[good], aligned)


@dataclasses.dataclass(frozen=True)
class Evaluation:
    targets: dict[str, Policy | str]  # by name: a policy, or the column of its propensities
    logging: Policy | None
    options: Options
    style: Style
    max_weight: float
    double: bool
    skip: bool
    rtol: float | None = None

    @property
    def policies(self) -> dict[str, Policy]:
        return {name: x for name, x in self.targets.items() if not isinstance(x, str)}

    @property
    def layout(self) -> Layout | None:
        return next((x.layout for x in self.policies.values() if isinstance(x, Shared)), None)

    def features(self, names: Sequence[str]) -> list[str]:
        """The reward model's: those of `--features`, or else those that the targets read."""
        own = [name for x in self.policies.values() if isinstance(x, Linear) for name in x.columns(names)]
        return feature_names(names, self.options) or list(dict.fromkeys(own))

    def _columns(self, names: Sequence[str]) -> list[str]:
        rows = Rows(pa.record_batch(dict.fromkeys(names, [])), self.options, self.style)
        columns = [
            rows.reward_column,
            *(find(names, x, _TARGET_ADVICE) for x in self.targets.values() if isinstance(x, str)),
        ]
        if self.logging is None:
            columns.append(find(names, self.options.propensity, "name its column with --propensity, or pass --logging"))
        for policy in filter(None, (self.logging, *self.policies.values())):
            columns += logged_columns(rows, policy)
        return columns + (self.features(names) if self.policies else [])

    def check_columns(self, log: Source) -> None:
        self._columns(log.schema.names)

    def tallies(
        self, names: Sequence[str], model: RewardModel | None, pieces: Sequence[Piece], advance: Advance
    ) -> Iterator[Tally]:
        columns = self._columns(names)
        width = sum(x.width for x in filter(None, (self.logging, *self.policies.values()))) + 10 * len(self.targets)
        for placed in batches(pieces, columns, width + len(columns), advance):
            with placed.located():
                tally = self._tally(Rows(placed.batch, self.options, self.style), placed.first_in_log, model)
            yield tally

    def _weights(self, rows: Rows) -> tuple[dict[str, np.ndarray], dict[str, Scores], Scores | None]:
        question, logging = Question(True, True, self.double, self.rtol), None
        if self.logging is None:
            log_logging, blamed = rows.logged(), find(rows.names, self.options.propensity, "")
        else:
            logging = self.logging.score(rows, question)
            log_logging, blamed = logging.log_p, rows.action_column
            rows.reject(log_logging == -np.inf, blamed, "the logging policy has no such arm, or never plays it")
        question = question._replace(log_logging=log_logging)
        scores, weights = {name: policy.score(rows, question) for name, policy in self.policies.items()}, {}
        for name, target in self.targets.items():
            log_p = (
                rows.log_probabilities(target, _TARGET_ADVICE, zero_too=True)
                if isinstance(target, str)
                else scores[name].log_p
            )
            log_weight = log_p - np.where(rows.good, log_logging, 0)
            rows.reject(
                log_weight > _LARGEST_LOG_WEIGHT, blamed, "the logging propensity is so small that the weight overflows"
            )
            weights[name] = np.exp(np.where(rows.good, log_weight, 0))
        return weights, scores, logging

    def _tally(self, rows: Rows, first_row: int, model: RewardModel | None) -> Tally:
        reward, (weights, scores, logging) = rows.rewards(), self._weights(rows)
        inputs = np.empty(0) if model is None else model.fitting.inputs(rows)
        sums: dict[tuple[str | None, str], Any] = {}
        if logging is not None:
            sums[None, "actions"] = action_tally(rows, logging)
        if not self.skip:
            rows.raise_first()
        if not rows.good.any():
            return Tally({}, {}, len(rows))
        good, number = slice(None) if rows.good.all() else rows.good, first_row + np.arange(len(rows))
        reward, terms = reward[good], {"reward": reward[good]}
        levels, level = np.unique(_rounded(reward), return_inverse=True)
        for name, weight in weights.items():
            weight = weight[good]
            own = _formulas.row_terms(reward, weight) | _formulas.clipped_terms(reward, weight, self.max_weight)
            sums[name, "weights"] = WeightSummary.of(reward, weight)
            sums[name, "rewards"] = RewardDistribution(
                levels, np.bincount(level, weight), np.bincount(level, weight**2)
            )
            if name in scores and model is not None:
                own |= _formulas.model_terms(
                    reward, weight, *(x[good] for x in model.predict(rows, inputs, number, scores[name]))
                )
                sums[name, "lacking"] = int((scores[name].action[good] < 0).sum())
                sums[name, "unsupported"] = _unsupported(scores[name], logging, model, good)
            terms |= {(name, term): x for term, x in own.items()}  # type: ignore[misc]
        segments = rows_by_arm(np.searchsorted(_SEGMENT_ENDS, number[good], side="right"))
        moments = {i: Moments.of({key: x[at[0] : at[-1] + 1] for key, x in terms.items()}) for i, at in segments}
        return Tally(moments, sums, len(rows) - len(reward), () if logging is None else logging.labels)
