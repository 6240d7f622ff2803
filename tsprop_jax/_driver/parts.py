"""Writes a log on a cluster, into a folder of parts. A rerun redoes only those that are missing or out of date.

Workers write into a hidden folder of this run's own, and only this process moves their parts into place. A task of
an earlier, interrupted run therefore cannot add a part.
"""

import contextlib
import functools
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

import tsprop_jax
from tsprop_jax._driver.cluster import Spread
from tsprop_jax._driver.output import Writing
from tsprop_jax._driver.stream import Counts, Placed
from tsprop_jax._tables.errors import PlacedError, listed
from tsprop_jax._tables.finding import INCOMPLETE, PART, local
from tsprop_jax._tables.source import Piece, Source, stamp
from tsprop_jax._tables.writing import TEMPORARY


def _refuse_if_changed(stamps: dict[Path, object]) -> None:
    for path, before in stamps.items():
        if not path.exists() or stamp(path) != before:
            raise PlacedError(f"{path} changed during the run, so the result would mix two versions; run it again")


def refuse_changed(log: Source) -> None:
    _refuse_if_changed(log.stamps)


def _marks(pieces: list[Piece], log: Source, common: object) -> list[str]:
    """Each piece's fingerprint. An empty row group starts where the next does, so pieces are counted in their file."""
    seen: dict[object, int] = {}
    marks = []
    for piece in pieces:
        path = Path(piece.name).absolute()
        seen[path] = seen.get(path, 0) + 1
        partition = getattr(piece.read, "partition", None)
        marks.append(
            hashlib.sha256(repr((common, str(path), log.stamps[path], seen[path], partition)).encode()).hexdigest()[:16]
        )
    return marks


def _write_part(writing: Writing, job: tuple[list[Piece], Path]) -> Counts:
    return functools.reduce(Counts.plus, (counts for _, counts in writing.to_file(*job)), Counts())


def _finished(writing: Writing, part: Path) -> Counts | None:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(part) as file:
            last = file.read(writing.schema.names[-1:]).column(0)  # when rows are skipped, it holds the reasons
            return Counts(len(last), len(last) - last.null_count if writing.step.skip else 0)
    except (OSError, pa.ArrowException):
        return None


@contextlib.contextmanager
def _claimed(folder: Path) -> Iterator[Path]:
    """Marks the folder as unfinished, keeps other runs out of it, and gives this one's hidden folder."""
    with (folder / INCOMPLETE).open("a") as marker:
        with contextlib.suppress(ImportError):
            import fcntl

            try:
                fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PlacedError(f"another run is writing {folder}; wait for it, or choose another output") from None
            except OSError:  # a file system without locks
                pass
        (own := folder.absolute() / TEMPORARY.replace("*", secrets.token_hex(6))).mkdir()
        try:
            yield own
        finally:
            for leftover in folder.glob(TEMPORARY):
                shutil.rmtree(leftover, ignore_errors=True) if leftover.is_dir() else leftover.unlink(missing_ok=True)
    (folder / INCOMPLETE).unlink()


def write_parts(
    writing: Writing, log: Source, fingerprint: object, folder: Path, spread: Spread
) -> Iterator[tuple[bool, Counts]]:
    """For each part, whether it was there already, and its counts."""
    (folder := local(folder)).mkdir(exist_ok=True)
    if foreign := [name for name in os.listdir(folder) if name[0] not in "._" and not PART.fullmatch(name)]:
        raise PlacedError(f"{folder} holds files that tsprop did not write ({listed(foreign)}); choose another output")
    common = tsprop_jax.__version__, fingerprint, writing.step.options, writing.schema.serialize().to_pybytes()
    pieces = [placed.piece for placed in Placed.split(log)]
    marks = _marks(pieces, log, common) or ["0" * 16]  # a log with no rows still has columns
    parts = {mark: folder / f"part-{i:07}-of-{len(marks):07}-{mark}.parquet" for i, mark in enumerate(marks)}
    with _claimed(folder) as own:
        for old in [folder / name for name in os.listdir(folder) if PART.fullmatch(name)]:
            old.replace(parts[mark]) if (mark := old.stem.rpartition("-")[2]) in parts else old.unlink()
        jobs = []
        for i, part in enumerate(parts.values()):
            if (counts := _finished(writing, part)) is None:
                jobs.append((pieces[i : i + 1], own / part.name))
            else:
                yield True, counts
        for (done, path), counts in spread(functools.partial(_write_part, writing), jobs):
            if not path.exists():
                raise PlacedError(f"{folder} lacks {path.name}; the workers must see the same files as this machine")
            _refuse_if_changed({(file := Path(x.name).absolute()): log.stamps[file] for x in done})
            path.replace(folder / path.name)
            yield False, counts
        refuse_changed(log)
