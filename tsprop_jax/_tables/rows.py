"""One batch of a log: its columns as checked arrays, and what is wrong with each bad row."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from tsprop_jax._tables import labels, nested, numbers, times
from tsprop_jax._tables.cells import as_json_values
from tsprop_jax._tables.errors import MOST_ARMS, LogError, RowError, shown
from tsprop_jax._tables.numbers import Lists, Matrices, Style
from tsprop_jax._tables.options import Options, find, holder
from tsprop_jax._tables.source import DAMAGE, ORIGINAL
from tsprop_jax._tables.wording import worded

T = TypeVar("T")
Problem = str | Callable[[int], str]  # the same for all rows, or by row
_ROUNDING = 1e-6  # a logged propensity may pass 1 by this much


class Rows:
    """Readers never raise for a bad value. They mark the row, so that the first fault in the file is the one named.

    Each column is parsed once, however often it is asked for. The arrays are shared, so do not change them.
    """

    counts: np.ndarray | None = None  # of totals: how many decisions each row stands for
    averaged = False  # of totals: whether a reward is the mean of unequal ones, whose variance is lost

    def __init__(self, batch: pa.RecordBatch, options: Options, style: Style, first: int = 0) -> None:
        self.batch, self.options, self.style = batch, options, style
        self.first = first  # the number of the log's rows before these
        self.stored = [name for name in batch.schema.names if name not in (DAMAGE, ORIGINAL)]
        self._good = np.ones(len(batch), bool)
        self._faults: list[tuple[np.ndarray, str | None, Problem]] = []
        self._parsed: dict[tuple[Any, ...], Any] = {}
        if DAMAGE in batch.schema.names:
            self.reject(
                batch[DAMAGE].is_valid().to_numpy(zero_copy_only=False), None, lambda i: batch[DAMAGE][i].as_py()
            )

    def __len__(self) -> int:
        return len(self._good)

    @property
    def good(self) -> np.ndarray:
        return self._good

    @property
    def file(self) -> "Rows":
        """The rows as the user's file has them. Totals and long logs have others than a job sees."""
        return self

    def settled(self, skip: bool) -> "Rows":
        """The `file`, once the work is done. If bad rows are skipped, so are those that depend on them."""
        return self.file

    def restored(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of these rows to one for each of the file's."""
        return values

    @functools.cached_property
    def names(self) -> list[str]:
        """The stored columns, and the fields inside them."""
        return list(
            dict.fromkeys(nested.dotted_names(x for x in self.batch.schema if x.name not in (DAMAGE, ORIGINAL)))
        )

    def column(self, name: str) -> pa.Array:
        if self.batch.schema.get_field_index(name) >= 0:
            return self.batch[name]
        outer = holder(self.stored, name) or name
        return nested.inside(self.batch[outer], name[len(outer) :].split(".")[1:])

    def reject(self, bad: Any, column: str | None, problem: Problem) -> None:
        """`bad` is a mask of rows, or their indices."""
        bad = np.asarray(bad)
        rows = np.flatnonzero(bad) if bad.dtype == bool else bad
        if len(rows := rows[self.good[rows]]):
            self.good[rows] = False
            self._faults.append((rows, column, problem))

    def reject_entries(self, rows: np.ndarray, entries: np.ndarray, column: str, problem: Problem) -> None:
        """For a fault in one entry of each row's list."""
        self.reject(rows, column, problem)

    def _reason(self, row: int, column: str | None, problem: Problem) -> str:
        problem = problem if isinstance(problem, str) else problem(row)
        if column is None:
            return problem
        cell = self.column(column).slice(row, 1)
        value = cell[0].as_py() if pa.types.is_floating(cell.type) else as_json_values(cell)[0]
        return f"column {column!r} is {shown(value)}: {problem}"

    def reasons(self) -> pa.Array:
        if not self._faults:
            return pa.nulls(len(self), pa.string())
        found = {int(row): self._reason(int(row), column, x) for rows, column, x in self._faults for row in rows}
        return pa.array(
            [worded(found[i], self.options.flags) if i in found else None for i in range(len(self))], pa.string()
        )

    def raise_first(self) -> None:
        if self._faults:
            rows, column, problem = min(self._faults, key=lambda fault: fault[0].min())
            raise RowError(int(rows.min()), self._reason(int(rows.min()), column, problem))

    def parsed(self, parse: Callable[..., T], name: str, *settings: Any) -> T:
        """`parse(column, *settings)`. It rejects no row."""
        if (key := (parse, name, *settings)) not in self._parsed:
            try:
                self._parsed[key] = parse(self.column(name), *settings)
            except LogError as error:
                raise LogError(f"column {name!r} {error}") from None
        return self._parsed[key]

    def numbers(self, name: str) -> np.ndarray:
        """NaN where the cell is empty."""
        found = self.parsed(numbers.numbers, name, self.style)
        self.reject(found.unreadable, name, "not a number")
        self.reject(found.stray, name, "the column's other numbers have the other decimal mark")
        self.reject(found.ambiguous, name, "its mark may be a decimal or a thousands one; say which with --decimal")
        return found.values

    def finite(self, name: str, what: str) -> np.ndarray:
        values = self.numbers(name).astype(np.float64, copy=False)
        if not np.isfinite(values).all():
            self.reject(np.isnan(values), name, f"the {what} is missing")
            self.reject(np.isinf(values), name, f"a {what} must be finite")
        return values

    def lists(self, name: str) -> Lists:
        found = self.parsed(numbers.lists, name)
        self.reject(found.unreadable, name, "not a list of numbers such as [0.1, 0.2], or a square list of such lists")
        self.reject(found.lengths == 0, name, "the list is missing or empty")
        return found

    def matrices(self, name: str) -> Matrices:
        found = self.parsed(numbers.matrices, name)
        self.reject(found.unreadable, name, "not a list of equally long lists of numbers, such as [[1, 0], [2, 5]]")
        self.reject(found.lengths == 0, name, "the list is missing or empty")
        return found

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        index, found = self.parsed(labels.labels, name)
        if "" in found:
            self.reject(index == found.index(""), name, "the label is missing")
        return index, found

    def times(self, name: str, order: str | None, *, optional: bool = False) -> np.ndarray:
        """In microseconds. If they are `optional`, an empty cell is `times.NEVER`."""
        found = self.parsed(times.microseconds, name, order)
        self.reject(found == times.UNREADABLE, name, "not a date or time such as 2025-03-01 14:30")
        self.reject(found == times.UNCLEAR, name, times.UNCLEAR_ADVICE)
        self.reject((found == times.NEVER) & (not optional), name, "the time is missing")
        return found

    @property
    def action_column(self) -> str:
        return find(self.names, self.options.action, "name the action's column with --action")

    def actions(self, arms: Mapping[str, int]) -> np.ndarray:
        """Each row's index among `arms`, or -1."""
        index, found = self.labels(self.action_column)
        return labels.matched(found, arms)[index]

    def indices(self, n_arms: np.ndarray) -> np.ndarray:
        """Each row's action as an index into its own `n_arms` arms, or -1."""
        action = self.actions({str(i): i for i in range(n_arms.max(initial=0, where=self.good))})
        return np.where(action < n_arms, action, -1)

    @property
    def reward_column(self) -> str:
        return find(self.names, self.options.reward, "name the reward's column with --reward")

    def rewards(self) -> np.ndarray:
        return self.finite(self.reward_column, "reward")

    def features(self, names: Sequence[str]) -> np.ndarray:
        if (key := ("features", *names)) not in self._parsed:
            columns = [self.finite(find(self.names, name, "it is one of the features"), "feature") for name in names]
            self._parsed[key] = np.stack(columns, 1) if columns else np.empty((len(self), 0))
        return self._parsed[key]

    @property
    def position_column(self) -> str:
        return find(self.names, self.options.position or "", "check --position")

    def positions(self) -> np.ndarray:
        """Counted from 0, and 0 in bad rows."""
        if self.options.position is None:
            return np.zeros(len(self), np.int64)
        name, first = self.position_column, self.options.first_position
        position = self.finite(name, "position") - first
        self.reject(position != np.floor(position), name, "a position must be a whole number")
        self.reject(
            position < 0, name, f"positions start at {first}; for a log that counts from 0, pass --first-position 0"
        )
        self.reject(position >= MOST_ARMS, name, "the position is past the last arm")
        return np.where(self.good, position, 0).astype(np.int64)

    def log_probabilities(self, wanted: str, advice: str, *, zero_too: bool = False) -> np.ndarray:
        name = find(self.names, wanted, advice)
        p = self.finite(name, "propensity")
        self.reject(p < 0, name, "a propensity cannot be negative; is this a log probability?")
        self.reject(p > 1 + _ROUNDING, name, "a propensity cannot be above 1; is this a percentage or a weight?")
        if not zero_too:
            self.reject(
                p == 0, name, "the action was played, so its propensity cannot be zero; was it rounded or simulated?"
            )
        with np.errstate(divide="ignore"):
            return np.log(np.where(self.good, np.minimum(p, 1), 1))

    def logged(self) -> np.ndarray:
        return self.log_probabilities(self.options.propensity, "name the logged propensity's column with --propensity")
