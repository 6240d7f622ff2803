"""Excel workbooks, for tables of arms."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from tsprop_jax._tables.errors import MOST_LOADED_BYTES, LogError, listed
from tsprop_jax._tables.header import ROWS_SEARCHED, column_names, find_header
from tsprop_jax._tables.numbers import Style
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.source import Piece, Source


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


class _Sheet(NamedTuple):
    rows: list[list[str]]
    merged: list[tuple[int, int, int, int]]  # the first column and row, then the last, counted from 1
    uncomputed: list[str]  # cells whose formula has no stored value


def _read(sheet: Any, formulas: Any) -> _Sheet:
    from openpyxl.utils import range_boundaries

    for x in (sheet, formulas):
        x.reset_dimensions()  # some programs state them wrongly
    with sheet._get_source() as file:  # a read-only sheet does not list its merged cells
        xml = file.read()
    merged = [range_boundaries(x.decode()) for x in re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z\d:]+)"', xml)]
    cells, uncomputed = list(sheet.iter_rows()), []
    if re.search(rb"<(\w+:)?f[ >/]", xml):
        pairs = (pair for rows in zip(cells, formulas.iter_rows(), strict=True) for pair in zip(*rows, strict=True))
        uncomputed = [y.coordinate for x, y in pairs if y.data_type == "f" and x.value is None and x.data_type == "n"]
    return _Sheet([list(map(_text, row)) for row in cells], merged, uncomputed)


def _sheets(path: Path) -> dict[str, _Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            too_large = sum(member.file_size for member in archive.infolist()) > MOST_LOADED_BYTES
        if not too_large:
            with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
                books = [openpyxl.load_workbook(file, read_only=True, data_only=x).worksheets for x in (True, False)]
                return {sheet.title: _read(sheet, formulas) for sheet, formulas in zip(*books, strict=True)}
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise LogError(f"the workbook is truncated or damaged: {error}") from None
    raise LogError(f"the workbook unpacks to more than the limit of {MOST_LOADED_BYTES >> 20} MB")


def _filled_rows(sheet: _Sheet) -> dict[int, list[str]]:
    """By their number from 0, without the columns that are empty."""
    used = sorted({i for row in sheet.rows for i, cell in enumerate(row) if cell.strip()})
    return {
        n: [row[i] if i < len(row) else "" for i in used] for n, row in enumerate(sheet.rows) if "".join(row).strip()
    }


def _unmerge(sheet: _Sheet, header: int) -> None:
    """Below the header, each of a range of merged cells gets the value that the range shows."""
    width = max(map(len, sheet.rows))
    for left, top, right, bottom in sheet.merged:
        if header < top - 1 < len(sheet.rows) and left <= len(sheet.rows[top - 1]):
            value, right = sheet.rows[top - 1][left - 1], min(right, width)
            for row in sheet.rows[top - 1 : bottom]:
                row += [""] * (right - len(row))
                row[left - 1 : right] = [value] * (right - left + 1)


def open_workbook(path: Path, name: Any, options: Options, marks: frozenset[str]) -> Source:
    book = _sheets(path)
    sheets = {title: list(rows.values()) for title, sheet in book.items() if (rows := _filled_rows(sheet))}
    if not sheets:
        raise LogError("the workbook is empty")
    headers = {title: find_header(rows[:ROWS_SEARCHED], options, marks) for title, rows in sheets.items()}
    best = [title for title in sheets if headers[title][1] == max(n_known for _, n_known in headers.values())]
    if options.sheet not in (None, *sheets) or (options.sheet is None and len(best) > 1):
        raise LogError(f"choose one of the sheets {listed(sheets)} with --sheet")
    title = options.sheet or best[0]
    if cells := book[title].uncomputed:
        raise LogError(f"the formulas in {listed(cells, 4)} have no stored values; open the workbook and save it again")
    _unmerge(book[title], list(_filled_rows(book[title]))[headers[title][0]])
    header, *body = list(_filled_rows(book[title]).values())[headers[title][0] :]
    names = column_names(header)
    batch = pa.record_batch([pa.array([row[i] for row in body], pa.string()) for i in range(len(names))], names=names)

    def read(columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        yield batch.select(columns)

    style = Style.of(pa.concat_arrays(batch.columns), "\t", options.decimal)
    return Source(name, batch.schema, [Piece(name, read, len(batch), style)], untyped=True)
