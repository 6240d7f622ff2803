"""Opens a log or a table of any kind: a file, a folder, a glob, a pipe or a data frame."""

import contextlib
import dataclasses
import functools
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from tsprop_jax._tables import delimited, finding, frames, joining, json_lines, parquet, text, workbook
from tsprop_jax._tables.errors import located
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.source import Source, stamp
from tsprop_jax._tables.wording import warn


def is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def _open_file(path: Path, name: Any, options: Options, marks: frozenset[str]) -> Source:
    """Tells the format by content."""
    with located(name):
        if parquet.is_parquet(path):
            return parquet.open_parquet(path, name, options)
        if workbook.is_workbook(path):
            return workbook.open_workbook(path, name, options, marks)
        content = text.Text(path, options.encoding, name)
        if json_lines.is_json(path, content.head):
            return json_lines.open_json(content, name, options)
        return delimited.open_delimited(content, name, options, marks)


def _reread(path: Path, options: Options, marks: frozenset[str], columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """A reader of a whole text file that can be sent to a worker."""
    return _open_file(path, path, options, marks).pieces[0].read(columns)


def _portable(path: Path, options: Options, marks: frozenset[str]) -> Source:
    before, found = stamp(path), _open_file(path, path, options, marks)
    whole = dataclasses.replace(found.pieces[0], read=functools.partial(_reread, path.absolute(), options, marks))
    return dataclasses.replace(found, split=found.split or (lambda: [whole]), stamps={path.absolute(): before})


def _spooled(name: Path, options: Options, marks: frozenset[str]) -> Source:
    """A pipe can be read only once, and jobs read a log several times."""
    handle, copy = tempfile.mkstemp(prefix="tsprop-", suffix="".join(name.suffixes))
    try:
        with open(handle, "wb") as file, contextlib.ExitStack() as stack:
            shutil.copyfileobj(sys.stdin.buffer if str(name) == "-" else stack.enter_context(name.open("rb")), file)
        found = _open_file(Path(copy), "standard input" if str(name) == "-" else name, options, marks)
    except BaseException:
        os.unlink(copy)
        raise
    weakref.finalize(found.pieces[0], os.unlink, copy)
    return dataclasses.replace(found, split=None)


def open_source(given: Any, options: Options, marks: frozenset[str] = frozenset(), what: str = "log") -> Source:
    """`marks` are more names that tell a header from a title above it."""
    if not is_path(given):
        return frames.open_frame(given, what, options)
    if (path := finding.local(given)).is_file():
        return _portable(path, options, marks)
    if str(path) == "-" or (path.exists() and not path.is_dir()):
        return _spooled(path, options, marks)
    with located(path):
        found = finding.find_files(path)
        for warning in found.warnings:
            warn(f"{path}: {warning}")
        return joining.joined(path, [_portable(file, options, marks) for file in found.files], found)
