"""Excel workbooks, for tables of arms."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from tsprop_jax.logs._errors import MOST_LOADED_BYTES, LogError, listed
from tsprop_jax.logs._files.header import ROWS_SEARCHED, column_names, find_header
from tsprop_jax.logs._files.piece import Piece, Source
from tsprop_jax.logs._numbers import Style
from tsprop_jax.logs._options import Options


def is_workbook(path: Path) -> bool:
    if path.suffix.lower() == ".xls":
        raise LogError("the old .xls format cannot be read; save it as .xlsx or CSV")
    return path.suffix.lower() in (".xlsx", ".xlsm")


def _text(cell: Any) -> str:
    """What the cell shows, for a label such as 007, and otherwise every digit of its value."""
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):  # never as 1.234, which a file with decimal commas in its text would read as 1234
        return repr(value) + "0" * (
            len(repr(value).partition(".")[2]) == 3 and "e" not in repr(value) and abs(value) >= 1
        )
    if type(value) is int and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


def _sheets(path: Path) -> dict[str, list[list[str]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            too_large = sum(member.file_size for member in archive.infolist()) > MOST_LOADED_BYTES
        if not too_large:
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
                for sheet in sheets:
                    sheet.reset_dimensions()  # some programs state them wrongly
                return {sheet.title: [list(map(_text, row)) for row in sheet.iter_rows()] for sheet in sheets}
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise LogError(f"the workbook is truncated or damaged: {error}") from None
    raise LogError(f"the workbook unpacks to more than the limit of {MOST_LOADED_BYTES >> 20} MB")


def open_workbook(path: Path, options: Options, marks: frozenset[str]) -> Source:
    sheets = {}
    for title, rows in _sheets(path).items():
        used = sorted({i for row in rows for i, cell in enumerate(row) if cell.strip()})
        if used:
            sheets[title] = [[row[i] if i < len(row) else "" for i in used] for row in rows if "".join(row).strip()]
    if not sheets:
        raise LogError("the workbook is empty")
    headers = {title: find_header(rows[:ROWS_SEARCHED], options, marks) for title, rows in sheets.items()}
    best = [title for title in sheets if headers[title][1] == max(n_known for _, n_known in headers.values())]
    if options.sheet not in (None, *sheets) or (options.sheet is None and len(best) > 1):
        raise LogError(f"choose one of the sheets {listed(sheets)} with --sheet")
    title = options.sheet or best[0]
    header, *rows = sheets[title][headers[title][0] :]
    names = column_names(header)
    batch = pa.record_batch([pa.array([row[i] for row in rows], pa.string()) for i in range(len(names))], names=names)

    def read(columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        yield batch.select(columns)

    style = Style.of(pa.concat_arrays(batch.columns), "\t", options.decimal)
    return Source(path, batch.schema, [Piece(path, read)], len(batch), style, untyped=True)
