"""Shields our own arithmetic from the strict or debugging settings that a JAX user may have chosen for theirs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

_PLAIN: tuple[tuple[str, Any, Any], ...] = (
    ("jax_numpy_rank_promotion", jax.numpy_rank_promotion, "allow"),
    ("jax_numpy_dtype_promotion", jax.numpy_dtype_promotion, "standard"),
    ("jax_debug_nans", jax.debug_nans, False),  # NaN is how a kernel marks a row that it gives up
    ("jax_debug_infs", jax.debug_infs, False),  # and -inf is the log propensity of an action that cannot happen
    ("jax_disable_jit", jax.disable_jit, False),  # a stored kernel has no Python left to step through
)


@contextlib.contextmanager
def plain_settings() -> Iterator[None]:
    """JAX's defaults. Settings are per thread."""
    with contextlib.ExitStack() as stack:
        for name, setting, value in _PLAIN:
            if getattr(jax.config, name) != value:
                stack.enter_context(setting(value))
        yield


def plainly(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under `plain_settings`. It costs next to nothing when they are in force already."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        for name, _, value in _PLAIN:
            if getattr(jax.config, name) != value:
                with plain_settings():
                    return function(*args, **kwargs)
        return function(*args, **kwargs)

    return run
