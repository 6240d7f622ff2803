"""Trains the posterior that will be served, by gradient, through its exact propensities."""

from tsprop_jax.learn._objective import Log, Objective, exploration
from tsprop_jax.learn._train import NonFiniteError, Progress, Result, train

__all__ = ["Log", "NonFiniteError", "Objective", "Progress", "Result", "exploration", "train"]
