"""Timing, comparing and recording."""

import dataclasses
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = (
        [x.split(": ")[1] for x in info.read_text().splitlines() if x.startswith("model name")] if info.exists() else []
    )
    device = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
    return {
        "device": device,
        "processor": (names or [platform.machine()])[0],
        "cores": os.cpu_count(),
        "jax": jax.__version__,
    }


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


class Entry(NamedTuple):
    name: str
    function: Callable[[], Any]
    rows: int
    error: Callable[[Any], float] | None = None


def against(truth: np.ndarray, transform: Callable[[Any], Any] = np.asarray) -> Callable[[Any], float]:
    """The largest absolute error over the first rows, which are all that `truth` has."""
    return lambda result: float(np.abs(transform(np.asarray(result, float)[: len(truth)]) - truth[: len(result)]).max())


@dataclasses.dataclass
class Run:
    quick: bool
    output: Path
    results: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def size(self, full: int) -> int:
        return max(full // 100, min(full, 16)) if self.quick else full

    def record(self, title: str, **figures: Any) -> dict[str, Any]:
        def shown(x: Any) -> str:
            return str(x) if not isinstance(x, float) else f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"

        print(
            f"{title:<58}", "  ".join(f"{name}={shown(x)}" for name, x in figures.items() if x is not None), flush=True
        )
        self.results.append({"title": title, **figures})
        return figures

    def compare(self, title: str, *entries: Entry, rounds: int = 5) -> list[dict[str, Any]]:
        """Warms each up, then alternates them and takes medians. A ratio is the first's speed over that entry's."""
        first = [timed(entry.function) for entry in entries]
        seconds = np.median(
            [[timed(x.function)[0] for x in entries] for _ in range(1 if self.quick else rounds)], 0
        ).tolist()
        return [
            self.record(
                f"{title}: {entry.name}",
                rows_per_s=entry.rows / warm,
                error=entry.error and entry.error(result),
                ratio=None if entry is entries[0] else entries[0].rows / seconds[0] * warm / entry.rows,
                compile_s=round(max(cold - warm, 0), 1) or None,
            )
            for entry, (cold, result), warm in zip(entries, first, seconds, strict=True)
        ]

    def plot(self, name: str, lines: dict[str, Any], x_label: str, y_label: str) -> None:
        """`lines` holds (x, y) pairs."""
        from matplotlib.figure import Figure

        axes = Figure((6, 3.6), layout="constrained").subplots()
        for label, points in lines.items():
            axes.loglog(*zip(*points, strict=True), "o-", label=label)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.grid(alpha=0.3)
        axes.legend()
        axes.figure.savefig(self.output / f"{name}.png", dpi=120)
