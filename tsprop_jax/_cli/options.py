"""The options that commands share."""

import codecs
import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tsprop_jax._cli import console
from tsprop_jax.logs._files import Source
from tsprop_jax.logs._options import Options, lookup
from tsprop_jax.logs._policies.parameters import FAMILY_NAMES

INPUT = click.Path(exists=True, path_type=Path)
OUTPUT = click.Path(path_type=Path)


class Number(click.FloatRange):
    """Click's own range lets NaN and infinity through."""

    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


POSITIVE = Number(0, min_open=True)


def _names(_: Any, __: Any, values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip() for value in values for name in value.split(",") if name.strip()))


def _encoding(_: Any, __: Any, value: str | None) -> str | None:
    try:
        "".encode(value or "utf-8")
        return value and codecs.lookup(value).name
    except (LookupError, ValueError):
        raise click.BadParameter(f"{value!r} is not a text encoding; try utf-8, utf-16 or cp1252") from None


def _delimiter(_: Any, __: Any, value: str | None) -> str | None:
    value = "\t" if value in ("tab", "\\t") else value
    if value is not None and (len(value) != 1 or not value.isascii() or value in '"\r\n'):
        raise click.BadParameter("it must be one character, or 'tab'")
    return value


_COLUMNS: dict[str, dict[str, Any]] = {
    "action": {"default": "action", "metavar": "COLUMN", "help": "The action's column."},
    "reward": {"default": "reward", "metavar": "COLUMN", "help": "The reward's column."},
    "propensity": {"default": "propensity", "metavar": "COLUMN", "help": "The logged propensity's column."},
    "position": {"metavar": "COLUMN", "help": "The column of positions in a slate."},
    "first_position": {"default": 1, "type": click.IntRange(0, 1), "help": "The number of the top position."},
    "features": {"multiple": True, "callback": _names, "metavar": "NAMES", "help": "Feature columns: a,b or 'x*'."},
    "on": {"multiple": True, "callback": _names, "metavar": "NAMES", "help": "The key columns of a table of arms."},
    "family": {"type": click.Choice(sorted(FAMILY_NAMES), case_sensitive=False), "help": "If the columns fit several."},
}
_READING: dict[str, dict[str, Any]] = {
    "encoding": {"callback": _encoding, "help": "Of text files, if not UTF-8, UTF-16 or Windows-1252."},
    "delimiter": {"callback": _delimiter, "help": "Of CSV files, if it is not found."},
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark, where 1,234 is ambiguous."},
    "date_order": {"type": click.Choice(["dmy", "mdy"]), "help": "Of keys such as 01/02/2024."},
    "sheet": {"help": "Of a workbook with several tables."},
}


def reading(*columns: str) -> Callable[[Any], Any]:
    """Adds options for these `columns` and for file formats, and passes them on as one `options`."""

    def decorate(command: Callable[..., Any]) -> Any:
        @functools.wraps(command)
        def gathered(**given: Any) -> Any:
            ours = {field.name: given.pop(field.name) for field in dataclasses.fields(Options) if field.name in given}
            return command(options=Options(**ours), **given)

        for name, settings in reversed(({name: _COLUMNS[name] for name in columns} | _READING).items()):
            gathered = click.option(f"--{name.replace('_', '-')}", **settings)(gathered)
        return gathered

    return decorate


def warn_of_positions(log: Source, options: Options) -> None:
    if options.position is None and "position" in (name.strip().lower() for name in log.schema.names):
        name = lookup(log.schema.names, "position")
        console.warn(
            f"every action is taken to be in the top position; if the log holds slates, pass --position {name}"
        )


log = click.argument("path", metavar="LOG", type=INPUT)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
double = click.option("--double", is_flag=True, help="Compute each row's own posterior in float64.")
rtol = click.option(
    "--rtol",
    type=Number(0, 1, min_open=True, max_open=True),
    help="A relative error that is good enough for correlated arms.",
)
epsilon = click.option("--epsilon", type=Number(0, 1), default=0.0, help="The chance of a uniform choice instead.")
confidence = click.option(
    "--confidence", type=Number(0, 1, min_open=True, max_open=True), default=0.95, help="Of intervals."
)
cluster = click.option("--cluster", metavar="ADDRESS", help="A Dask scheduler whose workers see the same files.")
on_error = click.option(
    "--on-error", type=click.Choice(["stop", "skip"]), default="stop", help="What to do at a bad row."
)
policy = click.option("--policy", type=INPUT, help="A table of arms or a policy file, if the log holds no posteriors.")
logging = click.option("--logging", type=INPUT, help="The policy that wrote the log, in place of a propensity column.")
