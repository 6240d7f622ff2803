"""One pass over a log: batches read a step ahead of the work, and what becomes of bad rows."""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from tsprop_jax._runtime.host import one_off
from tsprop_jax._runtime.process import Workers
from tsprop_jax._tables.errors import located
from tsprop_jax._tables.options import Options, holder
from tsprop_jax._tables.rows import Rows
from tsprop_jax._tables.source import Piece, Source

T = TypeVar("T")

_BATCH_VALUES, _BATCH_ROWS = 1 << 22, 1 << 17


class Counts(NamedTuple):
    rows: int = 0
    skipped: int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(self.rows + other.rows, self.skipped + other.skipped)

    @property
    def used(self) -> int:
        return self.rows - self.skipped


class Placed(NamedTuple):
    piece: Piece
    first_in_log: int

    @classmethod
    def split(cls, log: Source) -> list["Placed"]:
        """Row groups, or whole text files."""
        pieces = log.split() if log.split else []
        return list(map(cls, pieces, itertools.accumulate((piece.n_rows for piece in pieces), initial=0)))


def _ahead(items: Iterator[T]) -> Iterator[T]:
    context = contextvars.copy_context()

    def read() -> T | None:
        return context.run(lambda: next(items, None))

    with Workers(1) as reader:
        coming = reader.submit(read)
        while (item := coming.result()) is not None:
            coming = reader.submit(read)
            yield item


def applied(work: Callable[[Rows], T], rows: Rows, skip: bool) -> tuple[T, Counts]:
    """The one place where a bad row either stops a job or is counted."""
    result = work(rows)
    if not skip:
        rows.raise_first()
    return result, Counts(len(rows), len(rows) - int(rows.good.sum()))


@dataclasses.dataclass(frozen=True)
class Pass:
    """It can be sent to a worker."""

    work: Callable[[Rows], Any]
    columns: list[str]
    width: int  # how many numbers the work needs for each row, which bounds a batch's length
    options: Options
    skip: bool
    small: bool

    @staticmethod
    def holders(stored: Sequence[str], columns: Iterable[str]) -> list[str]:
        """The stored columns that must be read for `columns`, and at least one."""
        known: Any = set(stored)
        return list(dict.fromkeys(holder(known, name) or name for name in columns)) or list(stored[:1])

    def over(self, pieces: Iterable[Piece], first: int = 0) -> Iterator[tuple[Any, Counts]]:
        most_rows = min(max(_BATCH_VALUES // max(self.width, 1), 1), _BATCH_ROWS)
        batches = ((piece, *found) for piece in pieces for found in piece.batches(self.columns, most_rows))
        for piece, done, batch in _ahead(batches):
            with located(piece.name, piece.first_in_file + done), one_off(self.small):
                result = applied(self.work, Rows(batch, self.options, piece.style, first), self.skip)
            first += len(batch)
            yield result


@contextlib.contextmanager
def behind(write: Callable[[T], Any]) -> Iterator[Callable[[T], None]]:
    """`write` on another thread, one item behind the caller."""
    last: list[Future[Any]] = []

    def submit(item: T) -> None:
        if last:
            last.pop().result()
        last.append(writer.submit(write, item))

    with Workers(1) as writer:
        yield submit
        if last:
            last.pop().result()
