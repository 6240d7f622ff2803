"""Policy files: NumPy's .npz with no pickle. `docs/command-line.md` gives the format."""

import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tsprop_jax._checks import BadValueError, require
from tsprop_jax._policies.linear import Linear, Standardiser
from tsprop_jax._policies.parameters import FAMILY_NAMES, MATRICES
from tsprop_jax._policies.shared import Layout, Shared
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._tables.errors import MOST_ARMS, MOST_LOADED_BYTES, LogError
from tsprop_jax._tables.labels import label
from tsprop_jax._tables.writing import atomic

NEWEST_VERSION = 2  # it adds shared weights. Other policies are written as version 1, which every release opens
Storable = ArmTable | Linear | Shared


def is_policy_file(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def stored_arrays(policy: Storable) -> dict[str, Any]:
    arrays: dict[str, Any] = {"format_version": 1}
    if isinstance(policy, Shared):
        weights = {name: getattr(policy, name) for name in ("centre", "spread", "mean", "factor")}
        arrays |= {"format_version": 2, "kind": "shared", **vars(policy.layout), **weights}
    elif isinstance(policy, Linear):
        arrays |= {
            "kind": "linear",
            "labels": policy.labels,
            "mean": policy.mean,
            "factor": policy.factor,
            **vars(policy.inputs),
        }
    else:
        arrays |= {"kind": policy.family.__name__.lower(), "labels": policy.labels}
        arrays |= {name: x[0] for name, x in zip(policy.family._rules, policy.parameters, strict=True)}
    return arrays


def write_policy_file(path: Path, policy: Storable) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **stored_arrays(policy))


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MOST_LOADED_BYTES:
                    raise ValueError(f"it unpacks to more than the limit of {MOST_LOADED_BYTES >> 20} MB")
                if name := archive.testzip():
                    raise ValueError(f"the checksum of {name} is wrong")
                read = np.lib.format.read_array
                return {
                    name.removesuffix(".npy"): read(archive.open(name), allow_pickle=False)
                    for name in archive.namelist()
                }
        except (
            zipfile.BadZipFile,
            zlib.error,
            tokenize.TokenError,
            ValueError,
            OSError,
            EOFError,
            RuntimeError,
            MemoryError,
        ) as error:
            raise LogError(f"the policy file is truncated or damaged: {error}") from None


def _decoded(arrays: dict[str, np.ndarray]) -> Storable:
    def get(name: str, kinds: str, *shapes: tuple[int, ...]) -> np.ndarray:
        if name not in arrays or arrays[name].dtype.kind not in kinds or arrays[name].shape not in shapes:
            raise LogError(f"the policy file is damaged: {name!r} is missing or has the wrong shape or type")
        return arrays[name]

    def texts(name: str) -> list[str]:
        return get(name, "U", (max(np.size(arrays.get(name, ())), 1),)).tolist()

    def finite(name: str, *shapes: tuple[int, ...]) -> np.ndarray:
        values = get(name, "fiu", *shapes).astype(np.float64)
        require(name, np.isfinite(values), values, "must be finite")
        return values

    if "format_version" not in arrays:
        raise LogError("this is not a policy file: it has no format_version")
    if (version := int(get("format_version", "iu", ()))) not in range(1, NEWEST_VERSION + 1):
        raise LogError(
            f"the format version is {version}, and this release reads up to {NEWEST_VERSION}; upgrade for a newer file"
        )
    if (kind := str(get("kind", "U", ()))) == "shared":
        features = texts("features")
        sizes = get("sizes", "iu", (len(features),))
        require("sizes", (sizes >= 0) & sizes.any(), sizes, "none may be negative, and one must be positive")
        n = (layout := Layout(features, sizes.tolist())).n_features
        require("spread", (spread := finite("spread", (n,))) > 0, spread, "must be positive")
        return Shared(layout, finite("centre", (n,)), spread, finite("mean", (n,)), finite("factor", (n, n)))
    labels = list(map(label, texts("labels")))
    if len(set(labels)) != len(labels) or len(labels) > MOST_ARMS:
        raise LogError(f"the policy file has duplicate arms, or more than the limit of {MOST_ARMS:,}")
    if kind == "linear":
        features = texts("features")
        inputs = Standardiser(features, finite("centre", (len(features),)), finite("spread", (len(features),)))
        require("spread", inputs.spread > 0, inputs.spread, "must be positive")
        shape = len(labels), len(features) + 1
        return Linear(labels, inputs, finite("mean", shape), finite("factor", shape, (*shape, shape[1])))
    if kind not in FAMILY_NAMES or set(MATRICES) & set(rules := FAMILY_NAMES[kind]._rules):
        raise LogError(f"the policy file is damaged: its kind is {kind!r}")
    parameters = [get(name, "fiu", (len(labels),)) for name in rules]
    for (name, rule), values in zip(rules.items(), parameters, strict=True):
        require(name, rule.holds(values), values, f"must be {rule.wording}")
    return ArmTable.single(labels, FAMILY_NAMES[kind](*parameters))


def read_policy_file(path: Path) -> Storable:
    try:
        return _decoded(_arrays(path))
    except BadValueError as error:
        raise LogError(f"the policy file is damaged: {error}") from None
