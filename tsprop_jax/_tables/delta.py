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
_HARMLESS = {"timestampNtz", "vacuumProtocolCheck", "typeWidening", "deletionVectors", "columnMapping", "variantType"}
_TYPES = {"long": "int64", "integer": "int32", "short": "int16", "byte": "int8", "date": "date32"}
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
            wanted = ["add.path", "add.partitionValues", "add.deletionVector", "protocol", "metaData"]
            yield from stored.read(wanted).to_pylist()
    for version in range(0 if 0 in commits else start[0] + 1, max(commits, default=-1) + 1):
        if version not in commits:
            raise LogError(f"it lacks version {version}")
        actions = [json.loads(line) for line in commits[version].read_bytes().splitlines() if line.strip()]
        yield from sorted(actions, key=lambda action: "remove" not in action)


def _type(name: Any) -> pa.DataType | None:
    """None for a nested type, which is never a partition's, and which the files give."""
    if not isinstance(name, str) or name in ("variant", "void"):
        return None
    if name.startswith("timestamp"):
        return pa.timestamp("us", "UTC" if name == "timestamp" else None)
    digits = list(map(int, re.findall(r"\d+", name)))
    return pa.decimal128(*digits) if digits else pa.type_for_alias(_TYPES.get(name, name))


def current_files(table: Path, wanted: set[Path]) -> tuple[dict[Path, dict[str, Any]], dict[str, Any]]:
    """Those that are `wanted` or in a folder that is, each with its partition's values; and the table's columns."""
    files: dict[Path, dict[str, Any]] = {}
    latest: dict[str, Any] = {"protocol": {}, "metaData": {}}
    try:
        for kind, action in (pair for actions in _actions(table / LOG) for pair in actions.items() if pair[1]):
            latest[kind] = action
            if kind in ("add", "remove"):
                files.pop(path := table / re.sub("^file:(//)?", "", urllib.parse.unquote(action["path"])), None)
                files |= {path: action} if kind == "add" else {}
        columns = json.loads(latest["metaData"].get("schemaString", "{}")).get("fields", [])
        types = {column["name"]: _type(column["type"]) for column in columns}
    except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
        raise LogError(f"the Delta table's log is damaged: {error}") from None
    if unknown := set(latest["protocol"].get("readerFeatures") or ()) - _HARMLESS:
        raise LogError(f"the Delta table uses {listed(sorted(unknown))}, {_ADVICE}")
    if dict(latest["metaData"].get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        raise LogError(f"the Delta table uses column mapping, {_ADVICE}")
    if not (files := {x: added for x, added in files.items() if wanted & {table, x, *x.parents}}):
        raise LogError("the Delta table has no rows there")
    if any(added.get("deletionVector") for added in files.values()):
        raise LogError(f"the Delta table marks deleted rows with deletion vectors, {_ADVICE}")
    if lost := [str(x) for x in files if not x.is_file()]:
        raise LogError(f"the Delta table has lost {listed(lost, 3)}")
    values = {x: dict(added.get("partitionValues") or {}) for x, added in files.items()}
    return {x: {key: value or None for key, value in pairs.items()} for x, pairs in values.items()}, types
