"""The public functions: checks, the choice of method, blocking and devices."""
