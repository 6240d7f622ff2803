"""Long logs, which have a row for each request and candidate, against SciPy and against the same log as lists."""

import numpy as np
import pandas as pd
import pytest

from tests import exact
from tests.files.logs import read, write
from tsprop_jax import logs
from tsprop_jax._shapes import long

LONG = {"request": "id", "chosen": "shown"}


def long_log(n_requests=12, seed=0, sizes=(2, 5)):
    """With each candidate's true propensity."""
    rng, requests = np.random.default_rng(seed), []
    for request in range(n_requests):
        n = rng.integers(*sizes)
        loc, scale = rng.normal(0, 0.5, n), rng.uniform(0.5, 1, n)
        shown = np.arange(n) == rng.normal(loc, scale).argmax()
        own = {"id": f"r{request}", "action": rng.choice(list("abcdef"), n, replace=False), "loc": loc, "scale": scale}
        own |= {"shown": shown, "reward": np.where(shown, rng.integers(2), np.nan)}
        requests.append(pd.DataFrame(own | {"true": exact.slate("Normal", (loc, scale))[:, 0]}))
    return pd.concat(requests, ignore_index=True)


LOG = long_log()
SHUFFLED = LOG.sample(frac=1, random_state=0)


@pytest.mark.parametrize("log", [LOG, SHUFFLED], ids=["in order", "shuffled"])
def test_every_row_gets_its_own_candidates_propensity(log, tsprop, monkeypatch):
    monkeypatch.setattr(long, "_MOST_SLOTS", 16)
    scored = logs.score(log, **LONG)
    pd.testing.assert_frame_equal(scored[log.columns], log)
    np.testing.assert_allclose(scored["propensity"], log["true"], atol=2e-6)
    np.testing.assert_allclose(scored["log_propensity"], np.log(log["true"]), atol=1e-3)
    np.testing.assert_allclose(
        logs.score(log.drop(columns="shown"), request="id")["propensity"], log["true"], atol=2e-6
    )
    for i, start in enumerate(range(0, len(log), 7)):  # requests straddle the files
        write(f"parts/{i}.csv", log[start : start + 7].to_csv(index=False))
    assert f"{len(log)} rows" in tsprop("score parts -o out.parquet --request id --chosen shown").err
    assert read()["action"] == list(log["action"])
    np.testing.assert_allclose(read()["propensity"], log["true"], atol=2e-6)


def test_a_request_goes_on_past_the_end_of_a_batch():
    log = pd.DataFrame({"id": np.arange(1500) // 3, "action": np.arange(1500) % 3, "loc": 0.0, "scale": 1.0})
    np.testing.assert_allclose(logs.score(log, request="id")["propensity"], 1 / 3, atol=2e-6)


def test_a_request_that_comes_back_much_later_is_one_request():
    log = pd.DataFrame({"id": [*range(1200), 0], "action": [0] * 1200 + [1], "loc": 0.0, "scale": 1.0})
    np.testing.assert_allclose(logs.score(log, request="id")["propensity"], [0.5, *[1] * 1199, 0.5], atol=2e-6)


def test_the_played_candidate_keeps_its_digits_however_rare():
    log = {"id": [1, 1], "action": ["a", "b"], "loc": [0, 20], "scale": [1, 1], "shown": [1, 0]}
    wanted = exact.normal_log_propensity(np.array([0, 20.0]), np.ones(2), 0)
    assert logs.score(log, **LONG)["log_propensity"][0] == pytest.approx(wanted, rel=1e-5)


def test_a_table_of_arms_plays_among_each_requests_candidates():
    arms = pd.DataFrame({"alpha": [1, 2, 3, 4, 5, 6], "beta": [4, 2, 9, 3, 5, 7]}, index=list("abcdef"))
    scored = logs.score(SHUFFLED, arms.rename_axis("action"), epsilon=0.1, **LONG)
    for _, own in scored.groupby("id"):
        wanted = exact.slate("Beta", arms.loc[own["action"]].T.to_numpy())[:, 0]
        np.testing.assert_allclose(own["propensity"], 0.9 * wanted + 0.1 / len(own), atol=1e-8)


def changed(row, **values):
    log = pd.DataFrame({"id": [7, 8, 7, 8, 9, 9], "action": list("aabbab"), "shown": [1, 0, 0, 1, 1, 0]})
    log = log.assign(loc=0.0, scale=1.0).astype(object)
    log.loc[row - 1, list(values)] = list(values.values())
    return log


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 2, 1, 3, 4, 5]], ids=["scattered", "together"])
@pytest.mark.parametrize(
    ("log", "row", "message"),
    [
        (changed(4, shown=0), 2, "column 'id' is .?8.?: the request has no chosen row"),
        (changed(3, shown=1), 3, "column 'id' is .?7.?: the request has two or more chosen rows"),
        (changed(3, shown=2), 3, "column 'shown' is .?2.?: it must be 1"),
        (changed(3, action="a"), 3, "column 'action' is 'a': its request already has this candidate"),
        (changed(2, scale=-1.0), 2, "column 'scale' is .?-1.0.?: scale must be"),
        (changed(3, loc=None), 3, "column 'loc' is empty"),
        (changed(3, loc="high"), 3, "column 'loc' is 'high': not a number"),
    ],
)
def test_a_fault_names_its_row_and_spoils_its_request(log, row, message, order):
    bad = (log["id"] == log["id"][row - 1]).iloc[order].to_numpy()
    log, row = log.iloc[order], order.index(row - 1) + 1
    with pytest.raises(logs.LogError, match=f"row {row}, {message}"):
        logs.score(log, **LONG)
    with pytest.warns(match="skipped 2 bad rows"):
        scored = logs.score(log, on_error="skip", **LONG)
    np.testing.assert_allclose(scored["propensity"], np.where(bad, np.nan, 0.5), atol=2e-6)
    assert (scored["propensity_error"].notna() == bad).all()


def test_a_fault_names_its_own_file(tsprop):
    log = changed(5, scale=-1.0).iloc[[0, 2, 5, 4, 1, 3]]
    write("parts/1.csv", log[:3].to_csv(index=False))
    write("parts/2.csv", log[3:].to_csv(index=False))
    tsprop("score parts -o out.csv --request id --chosen shown", error="2.csv: row 1, column 'scale'")


def test_keywords_that_do_not_fit():
    with pytest.raises(logs.LogError, match="row 6, column 'id' is empty: the request is missing"):
        logs.score(changed(6, id=None), **LONG)
    with pytest.raises(logs.LogError, match="needs request="):
        logs.score(LOG, chosen="shown")
    with pytest.raises(logs.LogError, match="not both"):
        logs.score(LOG, trials="n", **LONG)
    assert not len(logs.score(LOG[:0], **LONG)["propensity"])


def test_a_long_log_that_is_read_as_plain_gets_a_message():
    with pytest.warns(match="name 'request_id' with request= and 'shown' with chosen="):
        logs.score(LOG.rename(columns={"id": "request_id"}), {"action": list("abcdef"), "weight": [1] * 6})
