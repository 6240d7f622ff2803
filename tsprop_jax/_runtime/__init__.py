"""Runs any kernel over many rows: the JAX primitive, tiers, threads, devices and the store of compiled code."""

from tsprop_jax._runtime import derivatives  # noqa: F401  (it gives the primitive its rules)
