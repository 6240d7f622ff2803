"""Keeps compiled kernels between runs of the command.

JAX's own cache is keyed by the lowered program, and tracing and lowering a kernel take seconds. This one is
keyed by the kernel's description, our source code, the libraries' versions and the processor.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

_MOST_FILES = 400  # of about a megabyte each; the least recently used go first
_folder: Path | None = None


def keep_in(folder: Path) -> None:
    """Only this user may be able to write to `folder`, since what is found there is run."""
    global _folder
    _folder = folder


@functools.cache
def _setting() -> bytes:
    package, processor = Path(__file__).parent.parent, Path("/proc/cpuinfo")
    parts = ("_kernels", "_posteriors", "_propensity")
    source = b"".join(file.read_bytes() for part in parts for file in sorted((package / part).glob("*.py")))
    lines = processor.read_text().splitlines() if processor.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), platform.machine()
    return source + repr((features, flags, versions)).encode()


def _described(x: Any) -> Any:
    if isinstance(x, functools.partial):
        return _described((x.func, x.args, tuple(x.keywords.items())))
    if isinstance(x, tuple):
        return tuple(map(_described, x))
    return f"{x.__module__}.{x.__qualname__}" if hasattr(x, "__qualname__") else x


def _save(path: Path, compiled: Any) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (whole := Path(folder, path.name)).write_bytes(
            zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1)
        )
        whole.replace(path)
    for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_FILES]:
        old.unlink()


def stored(description: tuple[Any, ...], build: Callable[[], Any]) -> Any:
    """What `build` compiles. A damaged or unwritable store only costs the time to compile again."""
    if _folder is None:
        return build()
    path = _folder / f"{hashlib.sha256(_setting() + repr(_described(description)).encode()).hexdigest()}.kernel"
    with contextlib.suppress(Exception):
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        path.touch()
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
    compiled = build()
    with contextlib.suppress(Exception):
        _save(path, compiled)
    return compiled
