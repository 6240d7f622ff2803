"""A progress bar on standard error, in a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

Advance = Callable[[int], Any]  # told of each amount done


def ignore(_: int) -> None:
    """An `Advance` that shows nothing."""


@contextlib.contextmanager
def shown(total: int, doing: str, wanted: bool | None, unit: str = "rows") -> Iterator[Advance]:
    """By default a notebook shows it only once the work has taken a second, since it cannot be wiped there."""
    in_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (
        in_terminal or "ipykernel" in sys.modules and "IPython" in sys.modules and _in_notebook()
        if wanted is None
        else wanted
    ):
        yield ignore
        return
    from tqdm import tqdm

    with tqdm(
        desc=doing, total=total, unit=f" {unit}", unit_scale=True, leave=False, delay=not (wanted or in_terminal)
    ) as bar:
        yield bar.update


def _in_notebook() -> bool:
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")
