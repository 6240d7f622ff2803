"""What every reader returns."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from tsprop_jax.logs._errors import MOST_COLUMNS, LogError, listed, located
from tsprop_jax.logs._numbers import Style

Reader = Callable[[Sequence[str]], Iterator[pa.RecordBatch]]


@dataclasses.dataclass(frozen=True)
class Piece:
    """A run of rows that one worker can read alone."""

    path: Path
    read: Reader  # from column names to batches of them
    first_in_file: int = 0
    first_in_log: int = 0

    def batches(self, columns: Sequence[str], most_rows: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Each batch, after the number of the piece's rows before it."""
        done = 0
        with located(self.path):
            for batch in self.read(columns):
                for start in range(0, len(batch), most_rows):
                    yield done + start, batch.slice(start, most_rows)
                done += len(batch)


@dataclasses.dataclass(frozen=True)
class Source:
    path: Path
    schema: pa.Schema
    pieces: list[Piece]
    n_rows: int  # about, for text
    style: Style = Style()
    untyped: bool = False  # every column is text, whatever it spells
    split: Callable[[], list[Piece]] | None = None  # into the smallest pieces, for a cluster

    def head(self, columns: Sequence[str] | None = None) -> pa.RecordBatch:
        columns = self.schema.names if columns is None else columns
        batches = (batch for piece in self.pieces for _, batch in piece.batches(columns, 1000))
        return next(batches, pa.RecordBatch.from_pylist([], self.schema).select(columns))


def check_names(names: Sequence[str]) -> None:
    if len(names) > MOST_COLUMNS:
        raise LogError(f"{len(names):,} columns are more than the limit of {MOST_COLUMNS:,}")
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise LogError(f"duplicate column names: {listed(twice)}")
