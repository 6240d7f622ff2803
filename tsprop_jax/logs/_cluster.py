"""Spreads the pieces of a log over the workers of a Dask scheduler."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from tsprop_jax.logs._errors import LogError
from tsprop_jax.logs._files import Piece, Source
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._stream import open_log

# From a function and its jobs to their results, in any order.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
_WAIT_SECONDS = 30


def _reopened(path: Path, options: Options, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return open_log(path, options).pieces[0].read(columns)


def portable_pieces(log: Source, options: Options) -> list[Piece]:
    """Row groups, or a whole text file, by paths that mean the same in a worker's own folder."""
    if log.split is None:
        return [dataclasses.replace(log.pieces[0], read=functools.partial(_reopened, log.path.absolute(), options))]
    return log.split()


def _caught(function: Callable[[Any], Any], job: Any) -> Any:
    """A bad file is the user's to hear of, and no fault of the worker's."""
    try:
        return function(job)
    except LogError as error:
        return error


@contextlib.contextmanager
def connected(address: str) -> Iterator[Spread]:
    try:
        import distributed
    except ImportError:
        raise LogError("--cluster needs Dask: install this package with its extra, [dask]") from None
    try:
        client = distributed.Client(address, timeout=_WAIT_SECONDS // 3, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LogError(f"no Dask scheduler answers at {address}: {error}") from None

    def spread(function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
        # As a task of its own, the function and its policy travel once a worker, and outlive any one of them.
        shared = client.submit(functools.partial, _caught, function, pure=False)
        futures = {client.submit(operator.call, shared, job, pure=False) for job in jobs}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                raise LogError(f"a task failed on the cluster: {type(error).__name__}: {error}") from None
            if isinstance(result, LogError):
                raise result
            futures.remove(future)  # so that the cluster can forget its result
            yield result

    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except TimeoutError:
            raise LogError(f"the scheduler at {address} has no workers") from None
        yield spread
