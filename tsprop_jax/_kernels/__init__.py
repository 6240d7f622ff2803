"""Numerical kernels. They take one block of rows, with the rows on the last axis, and know nothing of files."""
