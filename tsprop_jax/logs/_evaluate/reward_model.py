"""The reward model of the direct and doubly robust estimators: a ridge regression for each arm at each position.

Where a target has shared weights, arms are only places in a list, so one regression on the candidates' features
serves them all.

It is cross-fitted: row i is in fold i mod 5, and is predicted by the regression on the other four folds.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tsprop_jax._policies import Scores
from tsprop_jax._policies.shared import Layout
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.labels import matched
from tsprop_jax._tables.rows import Rows
from tsprop_jax.models._regression import rows_by_arm

FOLDS = 5
_MOST_SUMS = 30_000_000


@dataclasses.dataclass(frozen=True)
class Sums:
    """For each label and position, the Gram matrix of (1, features, reward) in each fold."""

    cells: dict[tuple[str, int], np.ndarray]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.cells | {cell: gram + self.cells.get(cell, 0) for cell, gram in other.cells.items()}
        ).checked()

    def checked(self) -> Self:
        if self.cells and len(self.cells) * next(iter(self.cells.values())).size > _MOST_SUMS:
            raise LogError(
                f"a reward model of {len(self.cells):,} arms and positions is too large; pass fewer --features"
            )
        return self


@dataclasses.dataclass(frozen=True)
class Fitting:
    columns: list[str]
    features: list[str]
    origin: np.ndarray  # a row's features, subtracted from all so that their squares do not cancel
    layout: Layout | None = None  # of the candidates' features, which then replace `features`

    @classmethod
    def of(cls, head: Rows, features: list[str], layout: Layout | None) -> Self:
        columns = [head.action_column, head.reward_column, *(layout.columns(head.names) if layout else features)]
        values = layout.read(head).played(head)[1] if layout else head.features(features)
        position = [head.position_column] if head.options.position else []
        return cls(columns + position, features, values[head.good][:1].sum(0), layout)

    def inputs(self, rows: Rows) -> np.ndarray:
        values = (self.layout.read(rows).played(rows)[1] if self.layout else rows.features(self.features)) - self.origin
        return np.hstack([np.ones((len(rows), 1)), np.where(rows.good[:, None], values, 0)])

    def sums(self, rows: Rows) -> Sums:
        (index, labels), position, found = rows.labels(rows.action_column), rows.positions(), Sums({})
        index, labels = (np.zeros_like(index), [""]) if self.layout else (index, labels)
        table, good = np.hstack([self.inputs(rows), rows.rewards()[:, None]]), np.flatnonzero(rows.good)
        group = (position[good] * len(labels) + index[good]) * FOLDS + (rows.first + good) % FOLDS
        for number, members in rows_by_arm(group):
            (place, label), part = divmod(number // FOLDS, len(labels)), table[good[members]]
            gram = found.checked().cells.setdefault((labels[label], place), np.zeros((FOLDS, *table.shape[1:] * 2)))
            gram[number % FOLDS] = part.T @ part
        return found

    def solve(self, sums: Sums) -> "RewardModel | None":
        """Each regression is pulled to the mean reward as if by one more row."""
        if not sums.cells:
            return None
        by_fold = np.array(list(sums.cells.values()))
        gram = by_fold.sum(1, keepdims=True) - by_fold
        moments = gram.sum(0) / np.maximum(gram.sum(0)[:, :1, :1], 1)
        mean = moments[:, 0, :-1].copy()
        mean[:, 0] = 1
        variance = np.diagonal(moments, axis1=1, axis2=2)[:, :-1] - mean**2
        penalty = (
            mean[:, :, None] * mean[:, None]
            + np.eye(mean.shape[1]) * np.where(variance > 1e-9 * mean**2, variance, 1)[:, None]
        )
        penalty[:, 0, 0] = 1
        target = gram[..., :-1, -1] + mean * moments[:, :1, -1]
        weights = np.linalg.solve(gram[..., :-1, :-1] + penalty, target[..., None])[..., 0]
        unseen = np.eye(mean.shape[1])[0] * moments[:, :1, -1]
        return RewardModel(
            self, {cell: i for i, cell in enumerate(sums.cells)}, np.concatenate([weights, unseen[None]])
        )


@dataclasses.dataclass(frozen=True)
class RewardModel:
    fitting: Fitting
    cells: dict[tuple[str, int], int]
    weights: np.ndarray  # [cell, fold, input]; the last cell serves all that the log lacks

    def _as_logged(self, labels: Sequence[str]) -> list[str | None]:
        """Each of a policy's labels as the log spells it, or None if the log never plays it."""
        seen = list(dict.fromkeys(label for label, _ in self.cells))
        return [seen[i] if i >= 0 else None for i in matched(labels, {x: i for i, x in enumerate(seen)})]

    def unseen(self, labels: Sequence[str]) -> list[bool]:
        return [x is None and self.fitting.layout is None for x in self._as_logged(labels)]

    def _mean_inputs(self, rows: Rows, layout: Layout, scores: Scores) -> np.ndarray:
        """Of the candidate that the policy plays."""
        found, index = layout.read(rows), {label: i for i, label in enumerate(scores.labels)}
        owner = np.repeat(np.arange(len(rows)), found.counts)
        arm = np.array([index.get(str(i), -1) for i in range(found.counts.max(initial=0))], int)
        arm = arm[np.arange(len(owner)) - (np.cumsum(found.counts) - found.counts)[owner]]
        p = np.where(arm < 0, 0, np.asarray(scores.p)[owner, arm])
        means = [np.bincount(owner, p * x, len(rows)) for x in (found.values - self.fitting.origin).T]
        return np.column_stack([np.ones(len(rows)), *means])

    def predict(self, rows: Rows, inputs: np.ndarray, row_number: np.ndarray, scores: Scores) -> tuple[Any, Any]:
        """The reward of the logged action (any, if the policy lacks it), and the mean reward under the policy."""
        assert scores.p is not None
        (predicted, expected), labels = np.empty((2, len(inputs))), [x or "" for x in self._as_logged(scores.labels)]
        means = None if self.fitting.layout is None else self._mean_inputs(rows, self.fitting.layout, scores)
        for number, members in rows_by_arm(scores.position * FOLDS + row_number % FOLDS):
            place, fold = divmod(number, FOLDS)
            if means is not None:
                weights = self.weights[self.cells.get(("", place), -1), fold]
                predicted[members], expected[members] = inputs[members] @ weights, means[members] @ weights
                continue
            cells = [self.cells.get((label, place), -1) for label in labels] or [-1]
            rewards = inputs[members] @ self.weights[cells, fold].T
            predicted[members] = rewards[np.arange(len(members)), scores.action[members]]
            expected[members] = (rewards * scores.p[members]).sum(1)
        return predicted, expected
