"""Runs any kernel over many rows: the JAX primitive, tiers, threads, devices and the store of compiled code."""
