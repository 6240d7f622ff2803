"""Results to standard output; progress and warnings to standard error."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click

from tsprop_jax.logs._stream import Advance, ignore
from tsprop_jax.ope import Estimate


def printable(text: str) -> str:
    """A label must not move the cursor or start a line."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)


def note(message: str) -> None:
    click.echo(printable(message), err=True)


def warn(message: Any) -> None:
    note(f"warning: {message}")


def warner() -> Callable[..., None]:
    """A `warnings.showwarning` that says each thing once."""
    said = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            warn(message)

    return show


def skipped(n_skipped: int, fate: str = "left out") -> None:
    if n_skipped:
        warn(f"skipped {n_skipped:,} bad row{'s' * (n_skipped > 1)}, {fate}")


@contextlib.contextmanager
def progress(total: int, unit: str = "rows") -> Iterator[Advance]:
    if not sys.stderr.isatty():
        yield ignore
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False) as bar:
        yield bar.update


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """The first column is aligned left, and the others right."""
    lines = [list(map(printable, line)) for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        click.echo("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


def estimate_cells(estimate: Estimate) -> list[str]:
    """The cells under `estimate_header`, to as many digits as the error merits."""
    value, stderr, lower, upper, ess = map(float, estimate)
    digits = min(max(round(math.log10(abs(value) / stderr)) + 2, 5), 12) if 0 < abs(value) * stderr < math.inf else 5
    return [f"{value:.{digits}g}", f"{stderr:.2g}", f"{lower:.{digits - 1}g} to {upper:.{digits - 1}g}", f"{ess:,.0f}"]


def estimate_header(confidence: float) -> list[str]:
    return ["value", "std. error", f"{100 * confidence:g}% interval", "effective rows"]


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(key): _plain(x) for key, x in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value  # JSON has no infinity


def print_json(value: Any) -> None:
    click.echo(json.dumps(_plain(value), indent=2))
