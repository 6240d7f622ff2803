"""CSV and its kin. Every cell is read as text, so that labels survive and no type is guessed from early rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tsprop_jax.logs._errors import MOST_LINE_BYTES, LogError, shown
from tsprop_jax.logs._files.header import ROWS_SEARCHED, column_names, find_header
from tsprop_jax.logs._files.piece import Piece, Source
from tsprop_jax.logs._files.text import Text
from tsprop_jax.logs._numbers import Style, matches
from tsprop_jax.logs._options import Options

_BATCH_BYTES = 8 << 20


class _Dialect(NamedTuple):
    rank: tuple[Any, ...]  # the likeliest dialect has the largest
    delimiter: str
    header: list[str]
    start: int  # of the first row, in characters


def _dialect(head: str, start: int, delimiter: str, options: Options, marks: frozenset[str]) -> _Dialect:
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MOST_LINE_BYTES))
    file = io.StringIO(head[start:], newline="")
    reader = csv.reader(iter(file.readline, ""), delimiter=delimiter, skipinitialspace=delimiter != " ")
    found = [(row, start + file.tell()) for row in itertools.islice(reader, ROWS_SEARCHED)] or [([], start)]
    index, n_known = find_header([row for row, _ in found], options, marks)
    header, end = found[index]
    agreeing = sum(len(row) == len(header) for row, _ in found[index:])
    return _Dialect((n_known, len(header) > 1, agreeing, len(header)), delimiter, header, end)


def _without_blank_rows(batch: pa.RecordBatch) -> pa.RecordBatch:
    blank = np.arange(len(batch))
    for column in batch.columns:
        if not len(blank := blank[~matches(column.take(blank), r"\S")]):
            return batch
    return batch.take(np.delete(np.arange(len(batch)), blank))


def _batches(text: Text, dialect: _Dialect, names: list[str]) -> Iterator[pa.RecordBatch]:
    odd_rows = []

    def on_odd_row(row: Any) -> str:
        if not row.text.strip(dialect.delimiter + " \t\x1a"):
            return "skip"
        odd_rows.append(row)
        return "error"

    if not text.stream(dialect.start).read(1024).strip():
        return
    try:
        reader = pyarrow.csv.open_csv(
            text.stream(dialect.start),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=max(text.longest_line + 1, 1 << 20), use_threads=False
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=text.n_quotes > 0, invalid_row_handler=on_odd_row
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
        pending: list[pa.RecordBatch] = []
        for batch in reader:
            if sum(x.nbytes for x in pending) > _BATCH_BYTES:
                yield _without_blank_rows(pa.concat_batches(pending))
                pending = []
            pending.append(batch)
    except pa.ArrowInvalid as error:
        if not odd_rows:
            raise LogError(f"not readable as CSV; is a quote left open? ({error})") from None
        row = odd_rows[0]
        raise LogError(
            f"row {row.number} has {row.actual_columns} fields, but the header has {len(names)}: {shown(row.text)}. "
            "Is the file truncated, a quote missing, or --delimiter needed?"
        ) from None
    if pending:
        last = pending[-1].columns[-1][-1].as_py() if len(pending[-1]) else ""
        if text.n_quotes % 2 and last.endswith(("\n", "\r")):
            raise LogError(f"a quote is never closed, at {shown(last)}; is the file truncated?")
        yield _without_blank_rows(pa.concat_batches(pending))


def open_delimited(text: Text, options: Options, marks: frozenset[str]) -> Source:
    declared = re.match(r'"?sep=(.)"?(\r\n|\r|\n)', text.head)
    delimiters = options.delimiter or (declared[1] if declared else ",;\t|")
    dialects = (_dialect(text.head, declared.end() if declared else 0, x, options, marks) for x in delimiters)
    dialect = max(dialects, key=lambda x: x.rank)
    names = column_names(dialect.header)
    if not names:
        raise LogError("there is no header")

    def read(columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return (batch.select(columns) for batch in _batches(text, dialect, names))

    first = next(read(names), None)
    cells = [] if first is None else [pc.unique(column[: max(200_000 // len(names), 10)]) for column in first.columns]
    style = Style.of(pa.concat_arrays([pa.array([], pa.string()), *cells]), dialect.delimiter, options.decimal)
    schema = pa.schema(dict.fromkeys(names, pa.string()))
    return Source(text.path, schema, [Piece(text.path, read)], text.n_lines - 1, style, untyped=True)
