"""One batch of a log: its columns as checked arrays, and what is wrong with each bad row."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from tsprop_jax.logs import _labels, _numbers
from tsprop_jax.logs._errors import MOST_ARMS, LogError, RowError, shown
from tsprop_jax.logs._numbers import Lists, Matrices, Style
from tsprop_jax.logs._options import Options, find

_ROUNDING = 1e-6  # a logged propensity may pass 1 by this much


class Rows:
    """Readers never raise for a bad value. They mark the row, so that the first fault in the file is the one named."""

    def __init__(self, batch: pa.RecordBatch, options: Options, style: Style) -> None:
        self.batch, self.options, self.style = batch, options, style
        self.names: list[str] = batch.schema.names
        self.good = np.ones(len(batch), bool)
        self._faults: list[tuple[np.ndarray, str, str]] = []

    def __len__(self) -> int:
        return len(self.good)

    def reject(self, bad: Any, column: str, problem: str) -> None:
        """`bad` is a mask of rows, or their indices."""
        bad = np.asarray(bad)
        rows = np.flatnonzero(bad) if bad.dtype == bool else bad
        if len(rows := rows[self.good[rows]]):
            self.good[rows] = False
            self._faults.append((rows, column, problem))

    def _reason(self, row: int, column: str, problem: str) -> str:
        cell = self.batch[column].slice(row, 1)
        value = (cell.cast(pa.string()) if pa.types.is_temporal(cell.type) else cell)[0].as_py()
        return f"column {column!r} is {shown(value)}: {problem}"

    def reasons(self) -> pa.Array:
        if not self._faults:
            return pa.nulls(len(self), pa.string())
        found = {int(row): self._reason(int(row), *fault) for rows, *fault in self._faults for row in rows}
        return pa.array([found.get(row) for row in range(len(self))], pa.string())

    def raise_first(self) -> None:
        if self._faults:
            rows, column, problem = min(self._faults, key=lambda fault: fault[0].min())
            raise RowError(int(rows.min()), self._reason(int(rows.min()), column, problem))

    @contextlib.contextmanager
    def _column(self, name: str) -> Iterator[pa.Array]:
        try:
            yield self.batch[name]
        except LogError as error:
            raise LogError(f"column {name!r} {error}") from None

    def numbers(self, name: str) -> np.ndarray:
        """NaN where the cell is empty."""
        with self._column(name) as column:
            found = _numbers.numbers(column, self.style)
        self.reject(found.unreadable, name, "not a number")
        self.reject(found.ambiguous, name, "its mark may be a decimal or a thousands one; say which with --decimal")
        return found.values

    def finite(self, name: str, what: str) -> np.ndarray:
        values = self.numbers(name).astype(np.float64, copy=False)
        self.reject(np.isnan(values), name, f"the {what} is missing")
        self.reject(np.isinf(values), name, f"a {what} must be finite")
        return values

    def lists(self, name: str) -> Lists:
        with self._column(name) as column:
            found = _numbers.lists(column)
        self.reject(found.unreadable, name, "not a list of numbers such as [0.1, 0.2], or a square list of such lists")
        self.reject(found.lengths == 0, name, "the list is missing or empty")
        return found

    def matrices(self, name: str) -> Matrices:
        with self._column(name) as column:
            found = _numbers.matrices(column)
        self.reject(found.unreadable, name, "not a list of equally long lists of numbers, such as [[1, 0], [2, 5]]")
        self.reject(found.lengths == 0, name, "the list is missing or empty")
        return found

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        with self._column(name) as column:
            index, labels = _labels.labels(column)
        if "" in labels:
            self.reject(index == labels.index(""), name, "the label is missing")
        return index, labels

    @property
    def action_column(self) -> str:
        return find(self.names, self.options.action, "name the action's column with --action")

    def actions(self, arms: dict[str, int]) -> np.ndarray:
        """Each row's index among `arms`, or -1."""
        index, labels = self.labels(self.action_column)
        return np.array([arms.get(label, -1) for label in labels], np.int64)[index]

    def indices(self, n_arms: np.ndarray) -> np.ndarray:
        """Each row's action as an index into its own `n_arms` arms, or -1."""
        action = self.actions({str(i): i for i in range(n_arms.max(initial=0, where=self.good))})
        return np.where(action < n_arms, action, -1)

    @property
    def reward_column(self) -> str:
        return find(self.names, self.options.reward, "name the reward's column with --reward")

    def rewards(self) -> np.ndarray:
        return self.finite(self.reward_column, "reward")

    def features(self, names: Any) -> np.ndarray:
        columns = [self.finite(find(self.names, name, "it is one of the features"), "feature") for name in names]
        return np.stack(columns, 1) if columns else np.empty((len(self), 0))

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
