"""Correlated normal arms: the box probability of the paper's Eq. 6."""
