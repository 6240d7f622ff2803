"""Logs and policies as files, and the scorer that other engines can call on Arrow batches."""

from tsprop_jax.logs._errors import LogError
from tsprop_jax.logs._scorer import Scorer

__all__ = ["LogError", "Scorer"]
