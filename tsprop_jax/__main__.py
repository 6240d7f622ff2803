"""`python -m tsprop_jax` is `tsprop`."""

from tsprop_jax._cli import main

if __name__ == "__main__":
    main()
