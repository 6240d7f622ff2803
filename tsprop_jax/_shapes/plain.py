"""A plain log, which has a row for each decision, and what the other shapes share."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tsprop_jax._shapes.blocks import Block
from tsprop_jax._shapes.rows import Rows
from tsprop_jax._tables.batch import Problem
from tsprop_jax._tables.source import Piece, Source


@dataclasses.dataclass(frozen=True)
class Shape:
    """It can be sent to a worker."""

    n_decisions: int  # in the whole log; about, for a plain CSV file

    @property
    def columns(self) -> list[str]:
        """Those that every pass must read."""
        return []

    def for_cluster(self, log: Source) -> Source:
        """The log, split only where a worker can read each piece alone."""
        return log

    def head(self, log: Source) -> pa.RecordBatch:
        return log.head()

    def blocks(self, pieces: Iterable[Piece], columns: Sequence[str], most_rows: int) -> Iterator[Block]:
        """The file's rows, cut so that `rows` can read each block alone."""
        return Block.read(pieces, columns, most_rows)

    def rows(self, file: Rows) -> Rows:
        """What a job sees of some of the file's rows."""
        return file

    def in_file_order(self, results: Iterator[tuple[pa.RecordBatch, Any]]) -> Iterator[tuple[pa.RecordBatch, Any]]:
        """Takes a batch and its counts for each block, and undoes any sorting that `blocks` did."""
        return results


class Derived(Rows):
    """Rows that are made from those of the user's file. Their faults are the file's, so errors name its rows."""

    def __init__(self, file: Rows, source: np.ndarray) -> None:
        """Each row is a copy of the `source` row in the `file`."""
        self._file, self.source, self._n_faults = file, source, 0
        super().__init__(file.batch.take(source), file.options, file.style, file.first)

    @property
    def file(self) -> Rows:
        return self._file

    def _still_good(self) -> np.ndarray:
        return self.file.good[self.source]

    @property
    def good(self) -> np.ndarray:
        if self._n_faults != len(self.file._faults):
            self._good &= self._still_good()
            self._n_faults = len(self.file._faults)
        return self._good

    def reject(self, bad: Any, column: str | None, problem: Problem) -> None:
        bad = np.asarray(bad)
        rows = np.flatnonzero(bad) if bad.dtype == bool else bad
        if len(rows := rows[self.good[rows]]):
            own = dict(zip(self.source[rows].tolist(), rows.tolist(), strict=True))
            self.file.reject(list(own), column, problem if isinstance(problem, str) else lambda row: problem(own[row]))
