"""Writes under a temporary name and renames at the end, so that a failed run leaves nothing behind."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from tsprop_jax._tables.errors import PlacedError
from tsprop_jax._tables.finding import local

TEMPORARY = ".tsprop-*.tmp"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    target = local(path).resolve()
    temporary = target.with_name(TEMPORARY.replace("*", secrets.token_hex(6)))
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only here
        os.replace(temporary, target)
    except OSError as error:
        raise PlacedError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from None
    finally:
        temporary.unlink(missing_ok=True)
