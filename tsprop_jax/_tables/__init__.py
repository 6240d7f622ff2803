"""Files and data frames to Arrow batches, and cells to numbers, labels and times.

Nothing here imports JAX, or knows what a policy is.
"""
