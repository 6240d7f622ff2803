"""Files and data frames to Arrow batches and back, and cells to numbers, labels and times.

Nothing here imports JAX, or knows what a policy is.
"""
