"""Totals and long logs give `replay` and `check` the numbers of the same log in its plain shape."""

import numpy as np
import pandas as pd
import pytest

from tests import exact
from tests.files import sampler
from tests.files.test_replay import bandit_log, replayed
from tests.files.test_replay_rules import recommender, shares_of
from tsprop_jax import logs
from tsprop_jax._driver import stream

pytestmark = pytest.mark.filterwarnings("ignore:The replayed policy could not")
LONG = {"request": "id", "chosen": "shown", "action": "item"}


def totals_of(log, keys=("day", "action")):
    return log.groupby(list(keys), as_index=False).agg(visitors=("reward", "size"), reward=("reward", "sum"))


@pytest.mark.parametrize(
    "model, account",
    [
        ("beta", {"batch": "day", "discount": 0.8, "burn_in": 2, "rule": "top-two"}),
        ("beta", {"time": "day", "burn_in": 50, "by": "x"}),
        ("normal", {"time": "day", "every": "70rows", "window": 2, "noise_variance": 4}),
        ("linear", {"batch": "day", "features": "x", "noise_variance": 2}),
        ("logistic", {"batch": "day", "features": "x"}),
    ],
)
def test_totals_are_their_expanded_rows(model, account, tmp_path, monkeypatch):
    rng, log = np.random.default_rng(0), bandit_log(5, 40, epsilon=0.5)
    log["x"] = rng.integers(2, size=len(log))
    log["reward"] *= rng.lognormal(size=len(log)) if model in ("normal", "linear") else 1
    totals = totals_of(log, ["day", "action", "x"]).sample(frac=1, random_state=0)
    expected = logs.replay(log, model, output=tmp_path / "rows.parquet", **account).to_dict()["check"]
    monkeypatch.setattr(stream, "_BATCH_ROWS", 9)
    found = logs.replay(totals, model, trials="visitors", output=tmp_path / "totals.parquet", **account)
    assert found.to_dict()["check"] == expected | {"p_value": pytest.approx(expected["p_value"], rel=1e-6)}
    both = pd.read_parquet(tmp_path / "rows.parquet").merge(
        pd.read_parquet(tmp_path / "totals.parquet"), on=["day", "action", "x"]
    )
    np.testing.assert_allclose(both["propensity_y"], both["propensity_x"], rtol=1e-8)


def test_totals_that_are_huge_empty_or_lack_a_variance():
    n = 10**9
    days = {"day": [1, 1, 1, 2, 2, 2], "action": list("abcabc"), "visitors": [n, n, 0, 0, n, 0]}
    totals, account = pd.DataFrame(days).assign(reward=[n // 2, n // 2, 0, 0, 5, 0]), {"trials": "visitors"}
    assert replayed(totals, batch="day", **account) == pytest.approx([0.5, 0.5, 0, 0.5, 0.5, 0])
    with pytest.raises(logs.LogError, match="needs batch= or time="):
        replayed(totals, **account)
    with pytest.raises(logs.LogError, match="row 2.*more successes"):
        replayed(totals.assign(reward=[1, 2 * n, 0, 0, 5, 0]), batch="day", **account)
    with pytest.raises(logs.LogError, match="variance of the rewards, which totals lack"):
        replayed(totals.assign(reward=totals["reward"] * 1.1), "student-t", batch="day", **account)
    with pytest.warns(UserWarning, match="taken to count successes"):
        replayed(totals[:2], "student-t", batch="day", **account)


@pytest.mark.parametrize("epsilon", [0, 0.3])
def test_check_counts_every_trial(epsilon, tmp_path):
    logs.replay(log := bandit_log(epsilon=epsilon), "beta", batch="day", posteriors=tmp_path / "arms.csv")
    expected = logs.check(log, tmp_path / "arms.csv", on="day").to_dict()
    found = logs.check(totals_of(log), tmp_path / "arms.csv", on="day", trials="visitors").to_dict()
    assert found == expected | {"p_value": pytest.approx(expected["p_value"])} and found["agrees"] == (not epsilon)


def catalogue(model, n_days=3, size=8, **rule):
    """Each request offers two or three of the arms, and writes the winner first. Every row has its true propensity."""
    rng, rows, history = np.random.default_rng(0), [], []
    for request in range(n_days * size):
        items = np.sort(rng.choice(3, rng.integers(2, 4), replace=False))
        x, known = rng.normal(size=len(items)), history[: request // size * size]
        seen = [np.array([(0, 1, y, f) for arm, y, f in known if arm == item]).reshape(-1, 4) for item in items]
        arms = [sampler.belief(model, own, np.array([f, 1]), True) for own, f in zip(seen, x, strict=True)]
        p = shares_of(exact.slate("Beta" if model == "beta" else "Normal", np.transpose(arms), 2), **rule)
        won, reward = rng.choice(len(p), p=p / p.sum()), 1.0 * (rng.random() < 0.5)
        history.append((items[won], reward, x[won]))
        for k in sorted(range(len(p)), key=lambda k: k != won):
            rows.append((request // size, request, "abc"[items[k]], x[k], k == won, reward if k == won else None, p[k]))
    return pd.DataFrame(rows, columns=["day", "id", "item", "x", "shown", "reward", "truth"])


@pytest.mark.parametrize(
    "model, rule",
    [
        ("beta", {"rule": lambda p: p / 2 + (np.arange(p.shape[-1]) == 0) / 2}),
        ("normal", {"rule": "top-two", "floor": 0.3}),
        ("linear", {}),
    ],
)
def test_a_long_log_of_arms(model, rule, monkeypatch):
    log, account = catalogue(model, **rule), sampler.keywords(model) | LONG | rule
    np.testing.assert_allclose(replayed(log, model, every="8rows", **account), log["truth"], rtol=1e-6)
    monkeypatch.setattr(stream, "_BATCH_ROWS", 5)
    mixed = log.sample(frac=1, random_state=0)
    np.testing.assert_allclose(replayed(mixed, model, batch="day", **account), mixed["truth"], rtol=1e-6)
    found = logs.evaluate(mixed, "uniform", logging="replay", model=model, batch="day", **account).to_dict()
    ips = (log["reward"] / log["truth"] / log.groupby("id")["id"].transform("size")).mean()
    assert found["targets"]["uniform"]["ips"]["value"] == pytest.approx(ips, rel=1e-6)


@pytest.mark.thorough
def test_a_long_log_with_shared_weights():
    rows = [
        (row.day, i, f"item {i}-{k}", *x, k == row.action, row.reward if k == row.action else None, row.slate[k, 0])
        for i, row in enumerate(recommender("linear").itertuples())
        for k, x in enumerate(row.x)
    ]
    log = pd.DataFrame(rows, columns=["day", "id", "item", "x0", "x1", "shown", "reward", "truth"])
    account = LONG | {"shared": True, "features": "x*", "batch": "day"}
    for rows in log, log.sample(frac=1, random_state=0):
        np.testing.assert_allclose(replayed(rows, "linear", **account), rows["truth"], atol=4e-4)
    with pytest.raises(logs.LogError, match=f"row {log.index[log['shown'] & (log['id'] == 0)][0] + 1}: .*above 1/"):
        replayed(log, "linear", floor=0.6, **account)


def test_a_long_log_is_checked_by_its_labels(monkeypatch):
    """Three equal arms, of which each request offers two. The winner comes first."""
    monkeypatch.setattr(stream, "_BATCH_ROWS", 100)
    pairs = np.random.default_rng(0).permuted(np.tile(sampler.ARMS, (400, 1)), axis=1)[:, :2]
    log = pd.DataFrame({"id": np.arange(800) // 2, "item": pairs.ravel(), "shown": [1, 0] * 400, "reward": np.nan})
    arms = {"item": list("abc"), "alpha": [1] * 3, "beta": [1] * 3}
    assert (found := logs.check(log, arms, **LONG)).agrees and found.n_rows == 400
    found = logs.check(log.assign(item=np.sort(pairs).ravel()), arms, **LONG)
    assert any(x.startswith(("Arm 'a' was played", "Arm 'c' was played 0")) for x in found.findings)
    found = logs.check(log.assign(propensity=[0.9, 0.1] * 400), arms, **LONG)
    assert "too large" in " ".join(found.findings)


@pytest.mark.parametrize("clock", ["batch", "time"])
@pytest.mark.parametrize("account", [{"burn_in": 2, "discount": 0.5}, {"window": 1, "by": "x", "burn_in": 1}])
def test_days_without_visitors_are_no_updates(clock, account, monkeypatch):
    grid = pd.MultiIndex.from_product([range(7), [0, 1], ["a", "b"]], names=["day", "x", "action"]).to_frame(False)
    is_open = ~grid["day"].isin([0, 3]) & ~((grid["x"] == 1) & grid["day"].isin([1, 5]))
    totals = grid.assign(visitors=10 * is_open, reward=np.random.default_rng(0).integers(9, size=28) * is_open)
    account = account | {clock: "day", "trials": "visitors"}
    expected = replayed(totals[is_open], **account)
    monkeypatch.setattr(stream, "_BATCH_ROWS", 3)
    np.testing.assert_allclose(replayed(totals, **account)[is_open], expected, rtol=1e-9)
