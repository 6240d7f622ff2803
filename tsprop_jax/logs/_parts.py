"""Scores a log on a cluster, into a folder of parts. A rerun redoes only those that are missing or out of date."""

import functools
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import tsprop_jax
from tsprop_jax.logs._cluster import Spread
from tsprop_jax.logs._errors import PlacedError, listed
from tsprop_jax.logs._files import Piece
from tsprop_jax.logs._files.parquet import INCOMPLETE
from tsprop_jax.logs._files.writing import TEMPORARY
from tsprop_jax.logs._score import Counts, Scoring
from tsprop_jax.logs._stream import Advance

_PART = re.compile(r"part-\d+-([0-9a-f]{16})\.parquet")


def _stamp(path: Path) -> object:
    """Changes whenever the file does: unlike the time of modification, no copy can set the time of change back."""
    if path.is_dir():
        return [_stamp(file) for file in sorted(path.rglob("*")) if file.is_file()]
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _fingerprints(pieces: Iterable[Piece], scoring: Scoring, policy: Path | None) -> list[str]:
    settings = {name: value for name, value in vars(scoring.scorer).items() if name != "_policy"}
    common = tsprop_jax.__version__, settings, scoring.schema.serialize().to_pybytes(), policy and _stamp(policy)
    # An empty row group starts where the next one does.
    places = ((_stamp(piece.path), piece.first_in_file, getattr(piece.read, "row_group", 0)) for piece in pieces)
    return [hashlib.sha256(repr((common, place)).encode()).hexdigest()[:16] for place in places]


def _write_part(scoring: Scoring, job: tuple[list[Piece], Path]) -> Counts:
    return scoring.write(*job)


def _finished(scoring: Scoring, part: Path) -> Counts | None:
    try:
        with pq.ParquetFile(part) as file:
            return scoring.counted(file.read(scoring.schema.names[-1:]))
    except (OSError, pa.ArrowException):
        return None


def write_parts(
    scoring: Scoring, pieces: list[Piece], policy: Path | None, folder: Path, spread: Spread, advance: Advance
) -> tuple[Counts, int]:
    """The counts, and how many parts were already there."""
    folder.mkdir(exist_ok=True)
    present = [x for x in folder.iterdir() if x.name[0] not in "._"]
    if foreign := [x.name for x in present if not _PART.fullmatch(x.name)]:
        raise PlacedError(f"{folder} holds files that tsprop did not write ({listed(foreign)}); choose another output")
    (folder / INCOMPLETE).touch()
    marks = _fingerprints(pieces, scoring, policy) or ["0" * 16]  # a log with no rows still has columns
    parts = {mark: folder.absolute() / f"part-{i:07}-{mark}.parquet" for i, mark in enumerate(marks)}
    for old in present:
        if (mark := old.stem.rpartition("-")[2]) in parts:
            old.replace(parts[mark])
        else:
            old.unlink()

    done = [_finished(scoring, part) for part in parts.values()]
    counts = functools.reduce(Counts.plus, filter(None, done), Counts())
    advance(counts.rows)
    jobs = [(pieces[i : i + 1], part) for i, part in enumerate(parts.values()) if done[i] is None]
    for more in spread(functools.partial(_write_part, scoring), jobs):
        counts = counts.plus(more)
        advance(more.rows)
    if missing := [part.name for part in parts.values() if not part.exists()]:
        raise PlacedError(f"{folder} lacks {listed(missing)}; the workers must see the same files as this machine")
    for leftover in (*folder.glob(TEMPORARY), folder / INCOMPLETE):  # a killed worker leaves its temporary file
        leftover.unlink(missing_ok=True)
    return counts, len(parts) - len(jobs)
