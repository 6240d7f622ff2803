"""Targets that need no posterior: fixed shares, an even split, and the greedy version of another policy."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tsprop_jax._policies.base import Policy, Question, Scores
from tsprop_jax._tables.rows import Rows


def with_chances(scores: Scores, p: np.ndarray, available: np.ndarray) -> Scores:
    """`scores` of the policy whose propensities are `p`, as [row, arm]."""
    with np.errstate(divide="ignore"):
        played = np.where(scores.action < 0, 0, p[np.arange(len(p)), scores.action]) if p.size else np.zeros(len(p))
        return scores._replace(log_p=np.log(played), p=p, available=available)


@dataclasses.dataclass(frozen=True)
class Fixed:
    """The same shares in every row, and at every position."""

    labels: list[str]
    shares: np.ndarray

    @property
    def width(self) -> int:
        return len(self.labels)

    def columns(self, names: Sequence[str]) -> list[str]:
        return []

    def score(self, rows: Rows, question: Question) -> Scores:
        action = rows.actions({x: i for i, x in enumerate(self.labels)}) if question.played else np.full(len(rows), -1)
        scores, shape = Scores.blank(rows, self.labels, action, self.width, Question()), (len(rows), self.width)
        found = with_chances(scores, np.broadcast_to(self.shares, shape), np.broadcast_to(True, shape))
        return found if question.all_arms else found._replace(p=None, available=None)


class Uniform(Fixed):
    """Where the logging policy is known, an evaluation splits evenly among the arms that it had in each row."""

    @staticmethod
    def beside(logging: Scores) -> Scores:
        assert logging.available is not None
        return with_chances(logging, logging.available / np.maximum(logging.n_available, 1)[:, None], logging.available)


@dataclasses.dataclass(frozen=True)
class Greedy:
    policy: Policy

    @property
    def width(self) -> int:
        return self.policy.width

    def columns(self, names: Sequence[str]) -> list[str]:
        return self.policy.columns(names)

    def score(self, rows: Rows, question: Question) -> Scores:
        return self.policy.score(rows, question._replace(greedy=True, all_arms=True))


@dataclasses.dataclass(frozen=True)
class Recorded:
    """Every arm's propensity in the log's own columns, as `score --all-arms` writes them."""

    by_arm: dict[str, str]

    @property
    def width(self) -> int:
        return len(self.by_arm)

    def columns(self, names: Sequence[str]) -> list[str]:
        return list(self.by_arm.values())

    def score(self, rows: Rows, question: Question) -> Scores:
        p = np.nan_to_num(np.stack([rows.numbers(name) for name in self.by_arm.values()], 1).astype(np.float64))
        action = rows.actions({x: i for i, x in enumerate(self.by_arm)})
        scores = Scores.blank(rows, list(self.by_arm), action, self.width, Question())
        return scores._replace(log_p=rows.logged(), p=p, available=np.broadcast_to(True, p.shape))
