"""A posterior in each row of the log, as lists or as one column per arm."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import pyarrow as pa

from tsprop_jax._posteriors import Posterior
from tsprop_jax._propensity.request import MOST_DIMENSIONS
from tsprop_jax._runtime.host import is_one_off
from tsprop_jax.logs._errors import MOST_ARMS, LogError, listed
from tsprop_jax.logs._labels import label
from tsprop_jax.logs._numbers import Lists, holds_lists
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._policies.base import Group, Question, Scores, fill
from tsprop_jax.logs._policies.parameters import Parameter, expected_names, find_family, single_column
from tsprop_jax.logs._rows import Rows

_LEAST_PADDED = 8  # ragged lists are padded to a power of two, since each length is compiled apart


def _wide_columns(names: Sequence[str], spelled: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in names:
        if match := re.fullmatch(rf"(?is)\s*{spelled}[_ ](.+)", name):
            if found.setdefault(label(match[1]), name) != name:
                raise LogError(f"duplicate arms: columns {found[label(match[1])]!r} and {name!r}")
    return found


def _padded(lists: Lists, rows: np.ndarray, n_arms: np.ndarray, width: int, square: bool) -> np.ndarray:
    shape = (len(rows), width, width) if square else (len(rows), width)
    if len(rows) == len(lists.lengths) and len(lists.values) == np.prod(shape):
        return lists.values.reshape(shape)
    start, slots = (
        (np.cumsum(lists.lengths) - lists.lengths)[rows, None],
        np.minimum(np.arange(width), n_arms[:, None] - 1),
    )
    return lists.values[(start + slots * n_arms[:, None])[..., None] + slots[:, None] if square else start + slots]


@dataclasses.dataclass(frozen=True)
class InLog:
    family: type[Posterior]
    parameters: Sequence[Parameter]
    arms: Sequence[str] | None  # of wide columns
    n_arms: int = 0  # of lists: the least number to report

    @classmethod
    def of(cls, batch: pa.RecordBatch, options: Options) -> Self:
        names = batch.schema.names

        def as_lists(spelled: str) -> Parameter | None:
            name = single_column(names, spelled)
            return None if name is None else Parameter([name], holds_lists(batch[name]))

        def as_wide(spelled: str) -> Parameter | None:
            if columns := _wide_columns(names, spelled):
                return None if spelled.startswith("cov") else Parameter(list(columns.values()), True)
            return Parameter([name], False) if (name := single_column(names, spelled)) else None

        if found := find_family(as_lists, options.family):
            return cls(*found, None)
        if not (found := find_family(as_wide, options.family)):
            raise LogError(
                f"no posterior in the columns {listed(names)}. Pass --policy, or give lists or columns such as "
                f"loc_<arm> for one of: {expected_names()}"
            )
        wide = {x.spelled: _wide_columns(names, x.spelled) for x in found[1] if x.varies}
        arms = list(dict.fromkeys(arm for columns in wide.values() for arm in columns))
        if missing := [f"{spelled}_{arm}" for spelled, columns in wide.items() for arm in arms if arm not in columns]:
            raise LogError(f"every arm needs every parameter, but there is no column {listed(missing)}")
        if len(arms) > MOST_ARMS:
            raise LogError(f"{len(arms):,} arms are more than the limit of {MOST_ARMS:,}")
        return cls(
            found[0],
            [x._replace(columns=[wide[x.spelled][a] for a in arms]) if x.varies else x for x in found[1]],
            arms,
        )

    @property
    def width(self) -> int:
        return max(len(self.arms or ()), self.n_arms, 1)

    def columns(self, names: Sequence[str]) -> list[str]:
        return [column for parameter in self.parameters for column in parameter.columns]

    @property
    def leading(self) -> str:
        """The list whose length is the number of arms."""
        return next(x.columns[0] for x in self.parameters if x.varies)

    def score(self, rows: Rows, question: Question) -> Scores:
        return self._from_lists(rows, question) if self.arms is None else self._from_wide(rows, self.arms, question)

    def _from_wide(self, rows: Rows, arms: Sequence[str], question: Question) -> Scores:
        values = [x.converted(np.stack([rows.numbers(column) for column in x.columns], 1)) for x in self.parameters]
        mask = ~np.logical_and.reduce([np.isnan(v) for v, x in zip(values, self.parameters, strict=True) if x.varies])
        rows.reject(~mask.any(1), self.leading, "every arm's parameters are missing")
        action = np.full(len(rows), -1)
        if question.played:
            index = {arm: i for i, arm in enumerate(arms)}
            if len(folded := {arm.casefold(): i for arm, i in index.items()}) == len(
                index
            ):  # a header's case may differ
                index = {x: folded[x.casefold()] for x in rows.labels(rows.action_column)[1] if x.casefold() in folded}
            action = rows.actions(index)
            action = np.where(mask[np.arange(len(rows)), action], action, -1)
        scores = Scores.blank(rows, arms, action, mask.sum(1), question)
        values = [np.broadcast_to(x, mask.shape) for x in values]
        columns = [x.columns for x in self.parameters]
        fill(
            rows,
            Group(self.family, np.arange(len(rows)), values, None if mask.all() else mask, columns),
            scores,
            question,
        )
        return scores

    def _from_lists(self, rows: Rows, question: Question) -> Scores:
        lists = {x.columns[0]: rows.lists(x.columns[0]) for x in self.parameters if x.varies}
        scalars = {x.columns[0]: rows.numbers(x.columns[0]) for x in self.parameters if not x.varies}
        n_arms, correlated = lists[self.leading].lengths, "covariance" in self.family._rules
        if correlated and scalars:
            raise LogError(f"correlated arms need lists, but {listed(scalars)} holds single numbers")
        limit = MOST_DIMENSIONS if correlated else MOST_ARMS
        rows.reject(n_arms > limit, self.leading, f"more arms than the limit of {limit:,}")
        for name, values in list(lists.items())[1:]:
            demand = "the square of the length" if correlated else "the length"
            rows.reject(
                values.lengths != n_arms ** (1 + correlated), name, f"its length must be {demand} of {self.leading!r}"
            )
        labels = list(map(str, range(max(n_arms.max(initial=0, where=rows.good), self.n_arms))))
        action = rows.actions({name: i for i, name in enumerate(labels)}) if question.played else np.full(len(rows), -1)
        scores = Scores.blank(rows, labels, np.where(action < n_arms, action, -1), n_arms, question)
        for members, width in _by_length(n_arms, rows.good, limit):
            parameters = [
                x.converted(
                    _padded(lists[x.columns[0]], members, n_arms[members], width, name == "covariance")
                    if x.varies
                    else np.broadcast_to(scalars[x.columns[0]][members, None], (len(members), width))
                )
                for name, x in zip(self.family._rules, self.parameters, strict=True)
            ]
            mask = None if (n_arms[members] == width).all() else np.arange(width) < n_arms[members, None]
            fill(
                rows,
                Group(self.family, members, parameters, mask, [x.columns for x in self.parameters]),
                scores,
                question,
            )
        return scores


def _by_length(n_arms: np.ndarray, good: np.ndarray, limit: int) -> Iterator[tuple[np.ndarray, int]]:
    rows = np.flatnonzero(good)
    if len(rows) and np.ptp(n_arms[rows]) == 0:
        yield rows, int(n_arms[rows[0]])
        return
    widths = np.minimum(2 ** np.ceil(np.log2(np.maximum(n_arms[rows], _LEAST_PADDED))), limit)
    if is_one_off():  # nothing is compiled, so little padding is better than few widths
        widths = np.minimum(np.ceil(n_arms[rows] / (step := np.maximum(widths / 8, _LEAST_PADDED))) * step, limit)
    for width in np.unique(widths):
        yield rows[widths == width], int(width)
