"""The order of a log's batches: numbers as numbers, dates as dates, and other labels as people count them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from tsprop_jax._tables.labels import natural_key
from tsprop_jax._tables.rows import Rows
from tsprop_jax._tables.times import AMBIGUOUS, UNCLEAR_ADVICE, instants

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _number(text: str) -> float | None:
    return None if not _NUMBER.fullmatch(text) else int(text) if text.isdigit() and len(text) < 40 else float(text)


class Ordering(NamedTuple):
    """Two spellings of one date have one rank. A label that does not fit the others has a reason instead."""

    ranks: dict[str, int]
    reasons: dict[str, str]
    labels: list[str]  # one for each rank

    @classmethod
    def of(cls, labels: Iterable[str], date_order: str | None) -> Self:
        texts = sorted(set(labels) - {""})
        values: list[Any] = list(map(_number, texts))
        reason = "not a number, as the other batches are"
        if None in values:
            dates = instants(texts, date_order)
            if any(date and number is None for date, number in zip(dates, values, strict=True)):
                values, reason = dates, "not a date or time such as 2025-03-01 14:30, as other batches are"
            elif 2 * values.count(None) > len(values):
                values = list(map(natural_key, texts))
                values = [(tuple(parts), text) for parts, text in values]
        known = sorted({x for x in values if isinstance(x, int | float | tuple | datetime.datetime)})  # type: ignore[type-var]
        rank: dict[object, int] = {x: i for i, x in enumerate(known)}
        pairs = list(zip(texts, values, strict=True))
        reasons = {text: UNCLEAR_ADVICE if x == AMBIGUOUS else reason for text, x in pairs if x not in rank}
        ranks = {text: rank[x] for text, x in pairs if x in rank}
        return cls(ranks, reasons, [text for _, text in sorted({i: str(text) for text, i in ranks.items()}.items())])

    def read(self, rows: Rows, column: str) -> np.ndarray:
        index, texts = rows.labels(column)
        rank = np.array([self.ranks.get(text, -1) for text in texts], np.int64)[index]
        rows.reject(rank < 0, column, lambda row: self.reasons.get(texts[index[row]], "the log changed during the run"))
        return rank
