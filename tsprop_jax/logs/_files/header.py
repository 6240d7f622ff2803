"""Finds the header among a table's first rows, below any title."""

import collections
import re
from collections.abc import Sequence

from tsprop_jax.logs._files.piece import check_names
from tsprop_jax.logs._options import Options, plain

ROWS_SEARCHED = 60


def find_header(rows: Sequence[Sequence[str]], options: Options, marks: frozenset[str]) -> tuple[int, int]:
    """The header's index, and how many of its names we know."""
    known = (marks | set(map(plain, options.named))) - {""}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    widths = collections.Counter(len(row) for row, count in zip(rows, filled, strict=True) if count)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)

    def n_known(row: Sequence[str]) -> int:
        names = {plain(cell) for cell in row[:200] if not re.fullmatch(r"[\d\s.,+-]*", cell)}
        return sum(name in known or ("_" in name and name.split("_")[0] in marks) for name in names)

    scores = [n_known(row) if len(row) > 1 or usual == 1 else 0 for row in rows]
    if any(scores):
        return scores.index(max(scores)), max(scores)
    return next((i for i, row in enumerate(rows) if len(row) == usual and 2 * filled[i] >= max(filled)), 0), 0


def column_names(header: Sequence[str]) -> list[str]:
    """The first unnamed column keeps its empty name. Later ones get one, since names must differ."""
    unnamed = [i for i, name in enumerate(header) if not name.strip()]
    names = [f"unnamed_{i + 1}" if i in unnamed[1:] else name for i, name in enumerate(header)]
    check_names(names)
    return names
