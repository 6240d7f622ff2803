"""Independent arms: the integral of the paper's Eq. 5, and its finite sums for Beta arms."""
