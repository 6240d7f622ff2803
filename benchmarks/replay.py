"""`replay` with an update after every row, beside `score` on the same posteriors stored in the log."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.files import command
from benchmarks.harness import Run

ARMS = 10


def _posteriors(model: str, n: np.ndarray, total: np.ndarray) -> dict[str, np.ndarray]:
    return (
        {"alpha": 1 + total, "beta": 1 + n - total}
        if model == "beta"
        else {"loc": total / (1 + n), "scale": (1 + n) ** -0.5}
    )


def write_logs(folder: Path, model: str, n_rows: int, stored: bool) -> None:
    """So that simulating is quick, the actions come from a posterior that is up to 0.2% of the log old."""
    rng, means = (
        np.random.default_rng(0),
        np.linspace(0.04, 0.05, ARMS) if model == "beta" else np.linspace(0, 0.05, ARMS),
    )
    sums, parts, done = np.zeros((2, ARMS)), [], 0
    while (size := min(done // 500 + 1, n_rows - done)) > 0:
        action = getattr(rng, model)(*_posteriors(model, *sums).values(), (size, ARMS)).argmax(1)
        reward = 1.0 * (rng.random(size) < means[action]) if model == "beta" else rng.normal(means[action])
        sums, done = sums + [np.bincount(action, x, ARMS) for x in (None, reward)], done + size
        parts.append((action, reward))
    action, reward = map(np.concatenate, zip(*parts, strict=True))
    raw = pa.table({"time": np.arange(n_rows), "action": action, "reward": reward})
    (
        pq.write_table(raw, folder / "raw.parquet"),
        pq.write_table(raw.take(rng.permutation(n_rows)), folder / "shuffled.parquet"),
    )
    if stored:
        own = np.eye(ARMS)[action]
        for name, x in _posteriors(model, *(x.cumsum(0) - x for x in (own, own * reward[:, None]))).items():
            raw = raw.append_column(name, pa.FixedSizeListArray.from_arrays(x.ravel(), ARMS))
        pq.write_table(raw, folder / "stored.parquet")


def main(run: Run) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, n_rows = Path(name), run.size(1_000_000)
        for model in ("beta", "normal"):
            write_logs(folder, model, n_rows, stored=True)
            lines = {
                "score": "score stored.parquet -o score.parquet",
                "replay": f"replay raw.parquet --model {model} -o replay.parquet",
                "replay, shuffled": f"replay shuffled.parquet --model {model} --time time -o shuffled_out.parquet",
            }
            found = {job: min(command(folder, *line.split()) for _ in range(2)) for job, line in lines.items()}
            ours, theirs = (
                pq.read_table(folder / f"{x}.parquet")["propensity"].to_numpy() for x in ("replay", "score")
            )
            for job, (seconds, megabytes) in found.items():
                figures = {"times_score": seconds / found["score"][0], "differs_by": np.abs(ours / theirs - 1).max()}
                run.record(
                    f"{model}, {n_rows:,} rows: {job}",
                    seconds=seconds,
                    peak_mb=megabytes,
                    **figures if job != "score" else {},
                )
        write_logs(folder, "normal", 10 * n_rows, stored=False)
        seconds, megabytes = command(folder, *lines["replay"].split())
        run.record(f"normal, {10 * n_rows:,} rows: replay", seconds=seconds, peak_mb=megabytes)
