"""Finds the header among a table's first rows, below any title."""

import collections
import re
from collections.abc import Sequence

from tsprop_jax._tables.options import Options, plain
from tsprop_jax._tables.source import check_names

ROWS_SEARCHED = 60


def find_header(rows: Sequence[Sequence[str]], options: Options, marks: frozenset[str]) -> tuple[int, int]:
    """The header's index, and how many of its names we know.

    A row of data may happen to hold words that we know, such as "beta". So the names that the options give count most,
    and a later row displaces a full row of words only if it has one of those, or two other known names.
    """
    named = set(map(plain, options.named)) - {""}
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    widths = collections.Counter(len(row) for row, count in zip(rows, filled, strict=True) if count)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)

    def score(row: Sequence[str]) -> tuple[int, int, bool]:
        """The options' names, all known names, and whether there is no number."""
        words = [plain(cell) for cell in row[:200] if not re.fullmatch(r"[\d\s.,+-]*", cell)]
        known = {x for x in words if x in named or x in marks or ("_" in x and x.split("_")[0] in marks)}
        wordy = len(words) == sum(bool(cell.strip()) for cell in row[:200])
        return (len(known & named), len(known), wordy) if len(row) > 1 or usual == 1 else (0, 0, False)

    scores = list(map(score, rows))
    first = next((i for i, row in enumerate(rows) if len(row) == usual and 2 * filled[i] >= max(filled)), 0)
    if not scores or not any(x[1] for x in scores):
        return first, 0
    best = max(range(len(rows)), key=lambda i: (scores[i][1] > 0, scores[i][2], *scores[i][:2]))
    is_full = scores[first][2] and filled[first] >= max(filled) - 1 and filled[first] > 1
    if best > first and is_full and not (scores[best][0] > scores[first][0] or scores[best][1] > 1 > scores[first][1]):
        best = first
    return best, scores[best][1]


def column_names(header: Sequence[str]) -> list[str]:
    """The first unnamed column keeps its empty name. Later ones get one, since names must differ."""
    unnamed = [i for i, name in enumerate(header) if not name.strip()]
    names = [f"unnamed_{i + 1}" if i in unnamed[1:] else name for i, name in enumerate(header)]
    check_names(names)
    return names
