"""Shields our own arithmetic from the strict settings that a JAX user may have chosen for theirs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """JAX's default rules of promotion, and no search for NaN, which is how a kernel marks a row that it gives up."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.debug_nans(False):
        yield


def plainly(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under `plain_settings`. It costs next to nothing when they are in force already."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        usual = jax.numpy_rank_promotion.value == "allow" and jax.numpy_dtype_promotion.value == "standard"
        with contextlib.nullcontext() if usual and not jax.debug_nans.value else plain_settings():
            return function(*args, **kwargs)

    return run
