"""How a log was collected: its batches, the rows that belong together, and signs that its policy changed."""

import dataclasses
import hashlib
import re
from typing import Any, Self

import numpy as np

from tsprop_jax._driver import Driver
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._tables.options import find, plain
from tsprop_jax._tables.ordering import Ordering
from tsprop_jax._tables.rows import Rows
from tsprop_jax._tables.times import instants
from tsprop_jax.logs._replay.policy import Replayed
from tsprop_jax.ope._groups import Grouped

_OF_TIME = re.compile(
    r"(^|_)(batch|day|date|dt|ds|hour|week|month|time|timestamp|t|round|update|period|epoch|step|wave|version|iteration)(_id|_number|_index|_no)?$"
)
_FEW_PERIODS = 200  # in the first 1,000 rows
_STRETCH_ENDS = np.round(30 * 1.5 ** np.arange(60))  # rows. A learning policy changes most at the start


def _hashed(rows: Rows, column: str) -> np.ndarray:
    """The same on every machine."""
    index, texts = rows.labels(column)
    digests = b"".join(hashlib.blake2b(text.encode(), digest_size=8).digest() for text in texts)
    return np.frombuffer(digests, np.int64)[index]


def _periods(table: ArmTable) -> list[str]:
    """The keys that are moments in time.

    Others, such as segments, must not be batches, which are weighted unequally.
    """
    return [
        name for name, values in table.on.items() if _OF_TIME.search(plain(name)) or all(instants(values[:50], "dmy"))
    ]


@dataclasses.dataclass(frozen=True)
class Design:
    batches: tuple[tuple[str, Ordering], ...]  # the columns that label them
    replayed: bool
    unit: str | None
    keys: list[str]  # of the logging policy, where none is known to be time
    suspect: str | None  # a column that looks like time, by which to look for change

    @classmethod
    def of(cls, driver: Driver, logging: Any, batch: str | None, unit: str | None) -> Self:
        head, order, replayed = driver.head(), driver.options.date_order, isinstance(logging, Replayed)
        batches: list[tuple[str, Ordering]] = []
        if batch and not replayed:
            batches = [(name := find(head.names, batch, "check --batch"), Ordering.of(driver.distinct(name), order))]
        elif isinstance(logging, ArmTable):
            for key in _periods(logging):
                batches.append((name := find(head.names, key, "check --on"), Ordering.of(driver.distinct(name), order)))
        likely = (
            []
            if batches or replayed
            else [x for x in head.stored if _OF_TIME.search(plain(x)) and not head.column(x).type.num_fields]
        )
        suspect = next((x for x in likely if len(head.labels(x)[1]) <= _FEW_PERIODS), None)
        keys = list(logging.on) if isinstance(logging, ArmTable) and not batches else []
        return cls(tuple(batches), replayed, unit and find(head.names, unit, "check --unit"), keys, suspect)

    @property
    def has_batches(self) -> bool:
        return bool(self.batches) or self.replayed

    @property
    def columns(self) -> list[str]:
        return [*(name for name, _ in self.batches), *filter(None, (self.unit, self.suspect))]

    def read(self, rows: Rows, logging: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's batch, in order of time, and its unit."""
        batch = logging.latest["batch"] if self.replayed else np.zeros(len(rows), np.int64)
        for name, ordering in self.batches:
            batch = batch * len(ordering.labels) + ordering.read(rows, name)
        return batch, None if self.unit is None else _hashed(rows, self.unit)

    def watched(self, rows: Rows, log_logging: np.ndarray) -> list[Grouped]:
        """Sums of the logged propensity by stretch of the log, and by the suspect column."""
        if self.has_batches:
            return []
        groups = [np.searchsorted(_STRETCH_ENDS, rows.first + np.arange(len(rows)), "right")]
        groups += [_hashed(Rows(rows.batch, rows.options, rows.style), self.suspect)] if self.suspect else []
        p = np.exp(log_logging[rows.good])
        return [Grouped.of([x[rows.good]], {"n": np.ones(len(p)), "p": p, "pp": p * p}) for x in groups]

    def warnings(self, watched: list[Grouped], knows_every_arm: bool) -> list[str]:
        if self.has_batches:
            lacking = (
                "The logging policy's chances of the arms that it did not play are unknown, so "
                "batches cannot be evened "
                "out, and the interval may be too narrow. Pass --logging, or score the log with --all-arms first."
            )
            return [lacking] * (not knows_every_arm)
        if not any(changed := list(map(_differs, watched))):
            return []
        hint = (
            f", which may be {self.suspect!r}"
            if changed[-1] and self.suspect
            else f", if it is one of {', '.join(map(repr, self.keys))}"
            if self.keys
            else ""
        )
        return [
            "The logging policy seems to have changed during the log, as one that learns does, and then the interval "
            f"can be far too narrow. Pass --batch with the column that numbers its updates{hint}."
        ]


def _differs(grouped: Grouped) -> bool:
    """Whether the groups' mean propensities differ by enough to matter, and by more than chance would (1e-5)."""
    n, p, pp = grouped.table()[1].values()
    mean, df = p.sum() / n.sum(), len(n) - 1
    between, within = n @ (p / n - mean) ** 2, (pp - p * p / n).sum()
    if not df or n.sum() < df + 10 or np.ptp((p / n)[n >= min(n.max(), 20)]) < 0.02 * mean:
        return False
    # Wilson and Hilferty's cube root makes a chi-square nearly normal.
    return bool(
        between / df > max(within, 0) / (n.sum() - len(n)) * (1 - 2 / (9 * df) + 4.5 * (2 / (9 * df)) ** 0.5) ** 3
    )
