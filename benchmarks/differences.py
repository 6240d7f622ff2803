"""How often `evaluate`'s 95% interval for a difference from the logging policy holds the truth."""

from collections.abc import Iterator

import numpy as np

from benchmarks.experiments import DESIGNS
from benchmarks.harness import Run
from tsprop_jax import logs


def measured(design: str, n_logs: int) -> Iterator[tuple[str, dict[str, float]]]:
    """For each target: the shares of logs covered, doubted, and either; and the median width.

    `relative` is the share in which the difference as a percentage is covered or doubted.
    """
    found: dict[str, list[tuple[bool, bool, bool, float]]] = {}
    for log, keywords, gains, logged in DESIGNS[design](np.random.default_rng(0), n_logs):
        result = logs.evaluate(log, {name: name for name in gains}, progress=False, **keywords)
        for (name, truth), (_, _, estimates, relative) in zip(gains.items(), result.differences, strict=False):
            gain, doubted = estimates["stabilised"], bool(result.targets[name].warnings)
            in_percent = relative is None or relative[1] <= truth / logged <= relative[2]
            found.setdefault(name, []).append(
                (gain.lower <= truth <= gain.upper, doubted, in_percent, gain.upper - gain.lower)
            )
    for name, rows in found.items():
        covered, doubted, in_percent, width = np.array(rows, float).T
        either, relative = (np.maximum(x, doubted).mean() for x in (covered, in_percent))
        shares = {"covered": covered.mean(), "doubted": doubted.mean(), "either": either, "relative": relative}
        yield name, shares | {"width": np.median(width)}


def main(run: Run) -> None:
    for design in DESIGNS:
        for target, figures in measured(design, run.size(400)):
            run.record(f"{design}: {target}", **figures)
