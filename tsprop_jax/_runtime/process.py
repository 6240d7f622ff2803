"""The process that we run in: its cores, its threads, and whether a fork has broken JAX in it."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jax._src import xla_bridge

_has_lost_jax = False


def has_lost_jax() -> bool:
    """A fork copies JAX's thread pools but not their threads, so work that is sent to them is never done."""
    return _has_lost_jax


def require_jax() -> None:
    if _has_lost_jax:
        raise RuntimeError(
            "this process was forked after JAX had started its threads, so compiled code would hang here. Start "
            'workers with multiprocessing.get_context("spawn"), or fork them before the first call'
        )


def _after_fork() -> None:
    global _has_lost_jax
    _has_lost_jax = bool(getattr(xla_bridge, "_backends", True))  # its public twin takes a lock, which may be held
    pool.cache_clear()


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers(ThreadPoolExecutor):
    """Python stops every pool when the main thread ends. A thread that outlives it then does the work itself."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        try:
            return super().submit(function, *args, **kwargs)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):
                raise
        done: Future[Any] = Future()
        done.set_result(function(*args, **kwargs))
        return done


@functools.cache
def pool() -> Workers:
    return Workers(n_cores(), thread_name_prefix="tsprop")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
