"""A log as a stream of batches, read one step ahead of the work."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from tsprop_jax.logs._errors import located
from tsprop_jax.logs._files import Piece, Source, open_source
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._policies import MARKS

T = TypeVar("T")
Advance = Callable[[int], Any]  # told of each number of rows done

_BATCH_VALUES, _BATCH_ROWS = 1 << 21, 1 << 17


class Placed(NamedTuple):
    batch: pa.RecordBatch
    path: Path
    first_in_file: int
    first_in_log: int

    def located(self) -> contextlib.AbstractContextManager[None]:
        return located(self.path, self.first_in_file)


def open_log(path: Path, options: Options) -> Source:
    return open_source(path, options, MARKS)


def ignore(_: int) -> None:
    """An `Advance` that shows nothing."""


def _ahead(items: Iterator[T]) -> Iterator[T]:
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, items, None)
            yield item


def batches(pieces: Iterable[Piece], columns: Sequence[str], width: int, advance: Advance = ignore) -> Iterator[Placed]:
    """`width` is how many numbers the work needs for each row, which bounds a batch's length."""
    most_rows, columns = min(max(_BATCH_VALUES // width, 1), _BATCH_ROWS), list(dict.fromkeys(columns))
    for placed in _ahead(
        Placed(batch, piece.path, piece.first_in_file + done, piece.first_in_log + done)
        for piece in pieces
        for done, batch in piece.batches(columns, most_rows)
    ):
        yield placed
        advance(len(placed.batch))


@contextlib.contextmanager
def behind(write: Callable[[T], Any]) -> Iterator[Callable[[T], None]]:
    """`write` on another thread, one item behind the caller."""
    last: list[Future[Any]] = []

    def submit(item: T) -> None:
        if last:
            last.pop().result()
        last.append(writer.submit(write, item))

    with ThreadPoolExecutor(1) as writer:
        yield submit
        if last:
            last.pop().result()
