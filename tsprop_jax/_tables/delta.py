"""Which of a Delta table's Parquet files count. Its folder also holds those of older versions."""

import json
import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from tsprop_jax._tables.errors import LogError, listed

LOG = "_delta_log"
_HARMLESS = {"timestampNtz", "vacuumProtocolCheck", "typeWidening", "deletionVectors", "columnMapping"}
_ADVICE = "which tsprop does not read; export the table as plain Parquet, or pass it as a data frame"


def _actions(log: Path) -> Iterator[dict[str, Any]]:
    """Those of the latest whole checkpoint, then of each later commit."""
    import pyarrow.parquet as pq

    commits = {int(x.stem): x for x in log.iterdir() if re.fullmatch(r"\d{20}\.json", x.name)}
    checkpoints: dict[tuple[int, int], list[Path]] = {}
    for file in sorted(log.iterdir()):
        if found := re.fullmatch(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet", file.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(file)
    start = max((key for key, parts in checkpoints.items() if len(parts) == key[1]), default=(-1, 0))
    for part in checkpoints.get(start, []) if 0 not in commits else ():  # commits keep the files' order
        with pq.ParquetFile(part) as stored:
            yield from stored.read(
                ["add.path", "add.partitionValues", "add.deletionVector", "protocol", "metaData"]
            ).to_pylist()
    for version in range(0 if 0 in commits else start[0] + 1, max(commits, default=-1) + 1):
        if version not in commits:
            raise LogError(f"the Delta table's log lacks version {version}")
        actions = [json.loads(line) for line in commits[version].read_text("utf-8").splitlines() if line.strip()]
        yield from sorted(actions, key=lambda action: "remove" not in action)


def current_files(folder: Path) -> dict[Path, dict[str, Any]]:
    """Each with its partition's values, in the order in which they were added."""
    files: dict[str, dict[str, Any]] = {}
    try:
        for action in _actions(folder / LOG):
            if unknown := set((action.get("protocol") or {}).get("readerFeatures") or ()) - _HARMLESS:
                raise LogError(f"the Delta table uses {listed(sorted(unknown))}, {_ADVICE}")
            settings = dict((action.get("metaData") or {}).get("configuration") or {})
            if settings.get("delta.columnMapping.mode", "none") != "none":
                raise LogError(f"the Delta table uses column mapping, {_ADVICE}")
            if action.get("remove"):
                files.pop(urllib.parse.unquote(action["remove"]["path"]), None)
            if action.get("add"):
                files[urllib.parse.unquote(action["add"]["path"])] = action["add"]
    except LogError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
        raise LogError(f"the Delta table's log is damaged: {error}") from None
    if any(added.get("deletionVector") for added in files.values()):
        raise LogError(f"the Delta table marks deleted rows with deletion vectors, {_ADVICE}")
    if not files:
        raise LogError("the Delta table has no rows")
    return {folder / re.sub("^file:(//)?", "", name): dict(x.get("partitionValues") or {}) for name, x in files.items()}
