"""Tells a posterior's family from the names of columns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tsprop_jax._posteriors import FAMILIES, Posterior
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.options import plain

_OTHER_NAMES = {
    "loc": ("mean",),
    "scale": ("std", "sd", "variance", "var", "sem"),
    "covariance": ("cov",),
    "concentration": ("shape",),
}
_IF_WANTED = {"concentration": ("alpha",), "rate": ("beta",)}  # names that are taken so only with --family gamma
_SQUARED = ("variance", "var")
MATRICES = ("covariance", "cov", "factor")  # only lists can hold these
MARKS = frozenset(name for family in FAMILIES for own in family._rules for name in (own, *_OTHER_NAMES.get(own, ())))
FAMILY_NAMES = {family.__name__.lower(): family for family in FAMILIES}


class Parameter(NamedTuple):
    columns: Sequence[str]  # one, or one per arm
    varies: bool  # from arm to arm
    spelled: str = ""

    def converted(self, values: np.ndarray) -> np.ndarray:
        """A negative variance stays negative, to be refused."""
        return np.copysign(np.sqrt(np.abs(values)), values) if self.spelled in _SQUARED else values


def single_column(names: Sequence[str], spelled: str) -> str | None:
    found = [name for name in names if plain(name) == spelled]
    if len(found) > 1:
        raise LogError(f"duplicate column names: {found[0]!r} and {found[1]!r} differ only in case or spaces")
    return found[0] if found else None


def find_family(
    locate: Callable[[str], Parameter | None], wanted: str | None
) -> tuple[type[Posterior], list[Parameter]] | None:
    """`locate` finds a parameter's columns by one spelling of its name."""
    found = []
    for family in [FAMILY_NAMES[wanted]] if wanted else FAMILIES:
        parameters = []
        for own in family._rules:
            names = own, *_OTHER_NAMES.get(own, ()), *(_IF_WANTED.get(own, ()) if wanted else ())
            located = [x._replace(spelled=name) for name in names if (x := locate(name))]
            parameters += sorted(located, key=lambda x: not x.varies)[:1]
        if len(parameters) == len(family._rules) and any(x.varies for x in parameters):
            found.append((family, parameters))
    if not found:
        return None
    family, parameters = found[0]
    if others := [other for other, _ in found[1:] if not set(other._rules) & set(family._rules)]:
        raise LogError(f"the columns fit both {family.__name__} and {others[0].__name__}; choose with --family")
    if "df" in family._rules and parameters[-1].spelled != "scale":
        raise LogError(
            f"a Student-t's scale is not its {parameters[-1].spelled}; name the column 'scale', or pass --family normal"
        )
    return family, parameters


def expected_names() -> str:
    return "; ".join(", ".join(family._rules) for family in FAMILIES[::-1])
