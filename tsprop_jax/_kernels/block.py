"""What every kernel is given: a block of rows. The row is the last axis, so that vectors run along it."""

from typing import NamedTuple

from jax import Array

Parameters = tuple[Array, ...]


class Block(NamedTuple):
    """Absent parts are None."""

    parameters: Parameters
    lost: tuple[Array | None, ...]  # per parameter, what narrowing from float64 took
    mask: Array | None
    action: Array | None = None
    position: Array | None = None
