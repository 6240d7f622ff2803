"""From the ways of naming a target to policies by name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsprop_jax._driver import Driver
from tsprop_jax._policies import Policy
from tsprop_jax._policies.fixed import Fixed, Greedy, Uniform
from tsprop_jax._tables.errors import LogError, listed
from tsprop_jax._tables.labels import in_natural_order, label, matched
from tsprop_jax._tables.opening import is_path
from tsprop_jax.logs._steps import policy_of

_MOST_IN_TURN = 200


class Column(NamedTuple):
    """Of a target's propensities for the logged actions."""

    name: str


def _parsed(given: Any) -> tuple[str | None, Any]:
    """The kind of a built-in target and what follows it, or None and the policy. A file of that name comes first."""
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str) and given[0] in ("greedy", "always"):
        return given[0], given[1]
    if isinstance(given, str) and not os.path.isfile(given):
        kind, colon, rest = given.partition(":")
        if kind in (("always", "greedy") if colon else ("uniform", "each")):
            return kind, rest
    return None, given


def _short_name(given: Any) -> str:
    kind, rest = _parsed(given)
    if kind in ("uniform", "each", "always"):
        return f"{kind} {rest}".strip()
    if not is_path(rest):
        return kind or "target"
    path = Path(rest)
    if path.suffix in (".gz", ".bz2", ".zst", ".xz", ".lz4", ".zip"):
        path = path.with_suffix("")
    return f"{kind or ''} {path.stem}".strip()


def named(target: Any, target_propensity: Any) -> dict[str, Any]:
    """Files go by their stems, or by their whole paths where stems clash."""
    columns = [target_propensity] if isinstance(target_propensity, str) else list(target_propensity or ())
    if isinstance(target, Mapping):
        pairs = [(str(name), x) for name, x in target.items()]
    else:
        given = (
            []
            if target is None
            else list(target)
            if isinstance(target, list | tuple) and not _parsed(target)[0]
            else [target]
        )
        stems = list(map(_short_name, given))
        pairs = [
            (stem if [*stems, *columns].count(stem) == 1 else str(x) if is_path(x) else f"{stem} {i + 1}", x)
            for i, (stem, x) in enumerate(zip(stems, given, strict=True))
        ]
    if not (pairs := pairs + [(name, Column(name)) for name in columns]):
        raise LogError("name a policy with --target, or the column of its propensities with --target-propensity")
    if len(dict(pairs)) < len(pairs):
        raise LogError("a target is named twice")
    return dict(pairs)


def inputs(targets: dict[str, Any]) -> list[Any]:
    return [rest for kind, rest in map(_parsed, targets.values()) if kind in (None, "greedy")]


def loaded(driver: Driver, targets: dict[str, Any], log: Any, logging: Any) -> dict[str, Policy | Column]:
    found: dict[str, Policy | Column] = {}
    arms: list[str] = []
    for name, given in targets.items():
        kind, rest = _parsed(given)
        if kind in ("uniform", "each", "always") and not arms:
            known = getattr(logging, "labels", None) or getattr(logging, "arms", None)
            arms = (
                list(map(label, driver.options.arms))
                or known
                or in_natural_order(list(driver.distinct(driver.head().action_column)))
            )
        if isinstance(given, Column):
            found[name] = given
        elif kind == "uniform":
            found[name] = Uniform(arms, np.full(len(arms), 1 / max(len(arms), 1)))
        elif kind == "each":
            if len(arms) > _MOST_IN_TURN:
                raise LogError(
                    f"{len(arms):,} arms are more than the {_MOST_IN_TURN} that 'each' takes in turn; "
                    "name some as 'always:ARM'"
                )
            if twice := [x for arm in arms if (x := f"always {arm}") in targets]:
                raise LogError(f"a target is named twice: {listed(twice)}")
            found |= {f"always {arm}": Fixed(arms, np.eye(len(arms))[i]) for i, arm in enumerate(arms)}
        elif kind == "always":
            if (arm := matched([label(str(rest))], {x: i for i, x in enumerate(arms)})[0]) < 0:
                raise LogError(f"there is no arm {rest!r} to play always. The arms are {listed(arms)}")
            found[name] = Fixed(arms, 1.0 * (np.arange(len(arms)) == arm))
        else:
            policy = policy_of(driver, rest, log, all_keys=False)
            if kind and isinstance(policy, Fixed):
                best = policy.shares == policy.shares.max()
                policy, kind = Fixed(policy.labels, best / best.sum()), None
            found[name] = Greedy(policy) if kind else policy
    return found
