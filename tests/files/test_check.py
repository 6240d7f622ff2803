"""The check judges a mismatch by what it does to the weights."""

import numpy as np
import pandas as pd
import pytest

from tsprop_jax import logs, ope
from tsprop_jax.logs import _rtol


def thompson(counts):
    """Beta arms, by the midpoint rule."""
    x = np.linspace(0, 1, 802)[1:-1]
    density = np.exp((counts[0, :, None] - 1) * np.log(x) + (counts[1, :, None] - 1) * np.log1p(-x))
    density /= density.sum(1, keepdims=True)
    below = density.cumsum(1) - density / 2
    p = np.array([density[k] @ np.delete(below, k, 0).prod(0) for k in range(len(below))])
    return p / p.sum()


def floored_log(rng, floor, n_days=8, size=40, logged=lambda p: p):
    """The log, and every arm's Thompson propensity in each row."""
    counts, days, table = np.ones((2, 3)), [], []
    for day in range(n_days):
        spare = np.maximum((p := thompson(counts)) - floor, 0)
        shares = floor + (1 - 3 * floor) * spare / spare.sum()
        action = rng.choice(3, size, p=shares)
        reward = 1 * (rng.random(size) < np.array([0.1, 0.3, 0.5])[action])
        np.add.at(counts, (1 - reward, action), 1)
        days.append(np.c_[np.full(size, day), action, reward, logged(shares)[action]])
        table.append(np.tile(p, (size, 1)))
    log = pd.DataFrame(np.vstack(days), columns=["day", "action", "reward", "propensity"])
    return log.astype({"action": int}), np.vstack(table)


def test_a_missed_floor_is_seen_in_the_logged_propensity():
    rng, n_large = np.random.default_rng(0), 0
    for _ in range(30):
        log, p = floored_log(rng, 0.02)
        if (log["propensity"] / p[log.index, log["action"]]).max() >= 4:
            n_large += 1
            assert "too large" in " ".join(ope.check_actions(p, log["action"], logged=log["propensity"]).findings)
    assert n_large > 20


def test_a_missed_floor_is_seen_in_the_actions_alone():
    rng = np.random.default_rng(0)
    found = [ope.check_actions(p, log["action"]) for log, p in (floored_log(rng, 0.02, 12, 80) for _ in range(20))]
    assert sum(x.agrees for x in found) <= 1


@pytest.mark.parametrize("kind", ["exact", "float32", "rounded", "simulated"])
def test_a_right_policy_passes_beside_a_rough_propensity(kind):
    rng = np.random.default_rng(0)
    logged = {
        "exact": lambda p: p,
        "float32": np.float32,
        "rounded": lambda p: p.round(2),
        "simulated": lambda p: rng.multinomial(10_000, p) / 10_000,
    }
    for log, p in (floored_log(rng, 0, logged=logged[kind]) for _ in range(20)):
        assert ope.check_actions(p, log["action"], logged=log["propensity"]).agrees


@pytest.mark.parametrize("n_arms", [2, 10, 50])
def test_a_thousand_draws_pass_but_a_logged_constant_does_not(n_arms):
    rng, p = np.random.default_rng(0), np.linspace(0.8, 1.2, n_arms) / n_arms
    p = p if n_arms < 50 else p**3 / (p**3).sum()
    action = rng.choice(n_arms, 2000, p=p)
    assert ope.check_actions(p, action, logged=rng.binomial(1000, p[action]) / 1000).agrees
    assert "1/K" in ope.check_actions(p, action, logged=np.full(2000, 1 / n_arms)).findings[0]


def test_replay_check_and_evaluate_all_see_it(tmp_path):
    log, table = floored_log(np.random.default_rng(1), 0.02)[0], tmp_path / "arms.csv"
    account = {"model": "beta", "batch": "day"}
    with pytest.warns(UserWarning, match="too large.*"):
        found = logs.replay(log, **account, prefix="our_", output=tmp_path / "out.csv", posteriors=table)
    assert "floor=" in " ".join(found.check.findings)
    assert "floor" in " ".join(logs.check(log, table, on="day").findings)
    for floor in 0, 0.02:
        found = logs.evaluate(log, "uniform", logging="replay", floor=floor, **account)
        assert found.to_dict()["check"]["agrees"] == bool(floor)


@pytest.mark.thorough
def test_a_large_log_of_correlated_arms_gets_an_rtol_and_says_so(monkeypatch):
    monkeypatch.setattr(_rtol, "_LONG_WAIT", 0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 4, 2))
    action = np.einsum("nkd,nd->nk", x, rng.normal(size=(1000, 2))).argmax(1)
    log = {"x": x.tolist(), "action": action, "reward": rng.normal(size=1000), "day": [1] * 1000}
    found = logs.check({"loc": [[0.0] * 4] * 1000, "factor": log["x"], "action": action})
    assert found.agrees and "rtol=" in repr(found) and "rtol=" in found.to_dict()["notes"][0]
    found = logs.evaluate(log, "uniform", logging="replay", model="linear", shared=True, batch="day")
    assert found.to_dict()["check"]["agrees"] and "rtol=" in repr(found)
