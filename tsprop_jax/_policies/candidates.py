"""Policies whose arms have labels, on a long log: each request plays among its own candidates, scored by slot."""

from collections.abc import Sequence

import numpy as np

from tsprop_jax._policies.base import Group, Question, Scores, by_length, fill
from tsprop_jax._posteriors import Posterior
from tsprop_jax._runtime.host import is_one_off
from tsprop_jax._shapes import Requests
from tsprop_jax._tables.errors import MOST_ARMS


def arms_of(rows: Requests, labels: Sequence[str]) -> np.ndarray:
    """Each candidate's index among `labels`, or -1."""
    return rows.file.actions({x: i for i, x in enumerate(labels)})


def by_posteriors(
    rows: Requests, family: type[Posterior], parameters: Sequence[np.ndarray], blamed: str, question: Question
) -> Scores:
    """Thompson sampling, from each candidate's `parameters`."""
    scores = Scores.of_lists(rows, rows.sizes, 0, question)
    for members, width, mask in by_length(rows.sizes, rows.good, MOST_ARMS, compiled=not is_one_off()):
        candidates = rows.starts[members, None] + np.minimum(np.arange(width), rows.sizes[members, None] - 1)
        own = [x[candidates] for x in parameters]
        fill(rows, Group(family, members, own, mask, [[blamed]] * len(own)), scores, question)
    return scores


def by_shares(rows: Requests, shares: np.ndarray, question: Question) -> Scores:
    """Each candidate is played in proportion to its entry of `shares`."""
    p = rows.by_slot(shares.astype(np.float64))
    rows.reject(~p.any(1), rows.file.action_column, "the policy gives none of this request's candidates a share")
    if question.greedy:
        p = 1.0 * (p == p.max(1, keepdims=True, initial=0))
    p = np.divide(p, p.sum(1, keepdims=True), out=np.zeros_like(p), where=rows.good[:, None])
    scores = Scores.of_lists(rows, rows.sizes, p.shape[1], question._replace(all_arms=False))
    with np.errstate(divide="ignore"):
        scores = scores._replace(log_p=np.log(np.where(scores.action < 0, 0, p[np.arange(len(p)), rows.played])))
    return scores._replace(p=p, available=rows.by_slot(np.ones(len(shares), bool))) if question.all_arms else scores
