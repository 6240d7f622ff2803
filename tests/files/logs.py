"""Small logs and tables whose propensities are known."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import stats

from tsprop_jax._simulation import World

TABLE = "action,loc,scale\na,0.5,1\nb,0,1\n"
P_A = stats.norm.cdf(0.5 / 2**0.5)
LOG = "action,reward\na,1\nb,0\n"


def write(name, content, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str | bytes):
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    else:
        pq.write_table(pa.table(content), name, **options)


def read(name="out.parquet"):
    return pq.read_table(name).to_pydict()


def two_arms(n_rows, seed=0):
    """A Thompson sampling log with its posteriors, and the propensity of each logged action."""
    rng = np.random.default_rng(seed)
    loc, scale = rng.normal(0, 0.4, (n_rows, 2)), np.full((n_rows, 2), 0.5)
    action = rng.normal(loc, scale).argmax(1)
    x = rng.normal(size=n_rows)
    columns = {"loc": list(loc), "scale": list(scale), "action": action, "x": x, "reward": rng.normal(action * (1 + x))}
    return columns, stats.norm.cdf((loc[:, 0] - loc[:, 1]) * (1 - 2 * action) / 0.5**0.5)


def contextual(n_rows, seed=0):
    """A uniform log of three arms, and its world."""
    rng, world = np.random.default_rng(seed), World(np.array([[2.0, 0], [-2, 0], [0, 2]]), np.zeros(3))
    contexts = world.contexts(rng, n_rows)
    played = world.play(rng, contexts, np.full((n_rows, 3), 1 / 3))
    return {"x1": contexts[:, 0], "x2": contexts[:, 1], **played._asdict()}, world
