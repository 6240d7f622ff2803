"""Files to Arrow batches and back. Nothing here knows what a policy is."""

from pathlib import Path

from tsprop_jax.logs._errors import located
from tsprop_jax.logs._files.piece import Piece, Source
from tsprop_jax.logs._options import Options

__all__ = ["Piece", "Source", "open_source"]


def open_source(path: Path, options: Options, marks: frozenset[str] = frozenset()) -> Source:
    """Tells the format by content. `marks` are more names that tell a header from a title above it."""
    from tsprop_jax.logs._files import delimited, json_lines, parquet, text, workbook

    with located(path):
        if path.is_dir() or parquet.is_parquet(path):
            return parquet.open_parquet(path)
        if workbook.is_workbook(path):
            return workbook.open_workbook(path, options, marks)
        content = text.Text(path, options.encoding)
        if json_lines.is_json(path, content.head):
            return json_lines.open_json(content, options)
        return delimited.open_delimited(content, options, marks)
