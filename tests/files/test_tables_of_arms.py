"""Counts under any usual name, shares by key, and what is said of a table that cannot be used as it is."""

import numpy as np
import pandas as pd
import pytest

from tests import exact
from tsprop_jax import logs

LOG = pd.DataFrame({"action": ["a", "b"]})
BETA = {"action": ["a", "b"], "alpha": [1, 2], "beta": [2, 1]}
WANTED = exact.slate("Beta", ([3 + 2, 6 + 2], [47 + 5, 34 + 5]))[:, 0]
PRIOR = "alpha=2,beta=5"
SHARES = pd.DataFrame({"period": [1, 1, 2, 2, 2], "arm": list("ababc"), "share": [0.5, 0.5, 10, 0, 90]})

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("first", "second", "counts"),
    [
        ("successes", "trials", [50, 40]),
        ("successes", "failures", [47, 34]),
        ("Clicks", "Impressions", [50, 40]),
        ("conversions", "visitors", [50, 40]),
        ("wins", "losses", [47, 34]),
    ],
)
def test_counts_in_every_shape(first, second, counts):
    table = {"action": ["a", "b"], first: [3, 6], second: counts}
    wide = LOG.assign(**{f"{name}_{arm}": table[name][i] for name in (first, second) for i, arm in enumerate("ab")})
    lists = {"action": [0, 1], first: [[3, 6]] * 2, second: [counts] * 2}
    for log, more in (LOG, {"policy": table}), (wide, {}), (lists, {}), (table | {"id": [1, 1]}, {"request": "id"}):
        np.testing.assert_allclose(logs.score(log, prior=PRIOR, **more)["propensity"], WANTED, atol=1e-5)


def test_counts_under_other_names_can_be_named():
    table, named = (
        {"action": ["a", "b"], "Käufe": [3, 6], "Besucher": [50, 40]},
        {"reward": "Käufe", "trials": "Besucher"},
    )
    np.testing.assert_allclose(logs.score(LOG, table, prior=PRIOR, **named)["propensity"], WANTED, atol=1e-8)
    assert logs.show(table, prior=PRIOR, **named).posteriors[0].propensities["a"] == pytest.approx(WANTED[:1])
    with pytest.raises(logs.LogError, match="no column 'Besuche'"):
        logs.score(LOG, BETA, trials="Besuche")
    funnel = {"action": ["a", "b"], "impressions": [50, 40], "clicks": [9, 9], "conversions": [3, 6]}
    with pytest.raises(logs.LogError, match="any of 'clicks', 'conversions' could count .* with reward="):
        logs.score(LOG, funnel)
    np.testing.assert_allclose(logs.score(LOG, funnel, reward="conversions", prior=PRIOR)["propensity"], WANTED)


def test_bad_counts_name_their_cell():
    wide = LOG.assign(successes_a=1, successes_b=[2, 9], trials_a=5, trials_b=5)
    with pytest.raises(logs.LogError, match="row 2, column 'successes_b' is 9: there are more successes than trials"):
        logs.score(wide)
    with pytest.raises(logs.LogError, match="row 1, column 'failures' is .*entry 1 is -0.5, but a count cannot be"):
        logs.score({"action": [0], "successes": [[1, 1]], "failures": [[1, -0.5]]})
    assert logs.score(wide.assign(successes_b=[None, 1], trials_b=[None, 5]))["propensity"].round(4).tolist() == [
        1,
        0.5,
    ]


def test_shares_by_key():
    log = pd.DataFrame({"period": [2, 1, 2, 2], "action": list("abbc")})
    scored = logs.score(log, SHARES, on="period", all_arms=True)
    np.testing.assert_allclose(scored["propensity"], [0.1, 0.5, 0, 0.9])
    np.testing.assert_allclose(scored["propensity_c"], [0.9, 0, 0.9, 0.9])
    mixed = logs.score(log, SHARES, on="period", epsilon=0.3)["propensity"]
    np.testing.assert_allclose(mixed, [0.17, 0.5, 0.1, 0.73])
    assert logs.show(SHARES, on="period").posteriors[1] == ({"period": "2"}, {"a": [0.1], "b": [0], "c": [0.9]})
    with pytest.raises(logs.LogError, match="row 1, column 'action' is 'c': .* no such arm under period '1'"):
        logs.score({"period": [1], "action": ["c"]}, SHARES, on="period")


def test_shares_by_position():
    table = {"position": [1, 1, 2, 2, 3], "arm": list("ababc"), "share": [0.8, 0.2, 0.2, 0.8, 1]}
    log = {"position": [1, 2, 3], "action": list("aac")}
    for on in None, "position":
        np.testing.assert_allclose(logs.score(log, table, position="position", on=on)["propensity"], [0.8, 0.2, 1])


def test_shares_by_key_among_a_requests_candidates():
    log = {"id": [1, 1, 2, 2], "period": [1, 1, 2, 2], "action": list("bacb")}
    np.testing.assert_allclose(logs.score(log, SHARES, on="period", request="id")["propensity"], [0.5, 0.5, 1, 0])


def test_shares_as_logging_policy_and_as_target_by_segment():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"period": rng.integers(1, 3, 400), "country": rng.choice(["de", "fr"], 400)})
    share_of_a = np.where(log["period"] == 1, 0.5, 0.2)
    is_a = rng.random(400) < share_of_a
    log = log.assign(action=np.where(is_a, "a", "b"), reward=rng.random(400))
    logging = {"period": [1, 1, 2, 2], "arm": list("abab"), "share": [0.5, 0.5, 0.2, 0.8]}
    target = {"country": ["de", "de", "fr"], "arm": list("abb"), "share": [0.9, 0.1, 1]}
    weight = np.where(log["country"] == "de", np.where(is_a, 0.9, 0.1), ~is_a) / np.where(
        is_a, share_of_a, 1 - share_of_a
    )
    found = logs.evaluate(log, [target], logging=logging, on=["period", "country"]).to_dict()["targets"]["target"]
    assert found["ips"]["value"] == pytest.approx((weight * log["reward"]).mean())


def test_bad_shares():
    with pytest.raises(logs.LogError, match="row 3: the shares in 'share' under period '2' add up to 0.9, and not"):
        logs.show(SHARES.assign(share=[0.5, 0.5, 0.1, 0.1, 0.7]), on="period")
    with pytest.raises(logs.LogError, match="row 3, .* name the keys with on=. Other columns: 'period'"):
        logs.show(SHARES)


@pytest.mark.parametrize(
    ("log", "policy", "name"),
    [
        (LOG, BETA | {"loc": [0.4, 0.0]}, "loc"),
        (LOG, BETA | {"successes": [4, 0]}, "successes"),
        (LOG, {"action": ["a", "b"], "mean": [0, 1], "sd": [1, 1], "sem": [0.1, 0.1]}, "sem"),
        (LOG, {"action": ["a", "b"], "loc": [0, 1], "scale": [1, 1], "dof": [3, 3]}, "dof"),
        (LOG.assign(alpha_a=1, alpha_b=1, beta_a=1, beta_b=1, loc_a=0.4, mean_age=30), None, "loc_a"),
        ({"action": [0], "alpha": [[1, 1]], "beta": [[1, 1]], "scale": [[1, 2]]}, None, "scale"),
    ],
)
def test_an_unused_parameter_gets_a_message(log, policy, name):
    with pytest.warns(match=f"^'{name}' looks like a parameter, but is not used"):
        logs.score(log, policy)


def test_a_family_that_was_chosen_leaves_the_others_columns_in_peace():
    both = BETA | {"mean": [0, 0], "sd": [1, 1]}
    np.testing.assert_allclose(logs.score(LOG, both, family="normal")["propensity"], 0.5)


def test_a_table_of_arms_is_no_log():
    with pytest.raises(logs.LogError, match="table of arms, .* given as both the log and the policy"):
        logs.score(BETA, BETA)


def test_a_refused_posterior_names_its_arm_and_row():
    table = {"day": [1, 1, 2, 2], "action": list("abab"), "alpha": [1, 1, 5, 1e200], "beta": [1, 1, 5, 1e200]}
    message = r"under day '2' is outside .* arm is 'b', in row 4 of the table of arms, with alpha=1e\+200"
    with pytest.raises(logs.LogError, match=message):
        logs.show(table, on="day")
    with pytest.raises(logs.LogError, match=f"row 2: the posterior {message}"):
        logs.score(LOG.assign(day=[1, 2]), table, on="day")
    with pytest.raises(logs.LogError, match="row 2, column 'alpha_b' is 1e.30: the posterior is outside"):
        logs.score(LOG.assign(alpha_a=5, alpha_b=[1, 1e30], beta_a=5, beta_b=[1, 1e29]))


def test_a_rows_own_reward_and_trials_are_no_counts():
    own, named = {"converted": [1, 0], "visitors": [70, 80]}, {"reward": "converted", "trials": "visitors"}
    wide = LOG.assign(clicks_a=3, clicks_b=6, impressions_a=50, impressions_b=40, **own)
    lists = {"action": [0, 1], "clicks": [[3, 6]] * 2, "impressions": [[50, 40]] * 2, **own}
    for log in wide, lists:
        np.testing.assert_allclose(logs.score(log, prior=PRIOR, **named)["propensity"], WANTED, atol=1e-5)
    table = {"action": ["a", "b"], "clicks": [3, 6], "impressions": [50, 40], "revenue": [30.5, 12]}
    np.testing.assert_allclose(logs.score(LOG, table, prior=PRIOR, reward="revenue")["propensity"], WANTED)


def test_a_requests_own_reward_is_no_count():
    log = LOG.assign(id=1, shown=[1, 0], clicks=[3, 6], impressions=[50, 40])
    named = {"request": "id", "chosen": "shown", "reward": "orders", "prior": PRIOR}
    for own in {"orders": [1, 0]}, {"orders": [0, None]}, {"orders": [1, 1]}, {"orders": [3, 6], "clicks": 9}:
        np.testing.assert_allclose(logs.score(log.assign(**own), **named)["propensity"], WANTED, atol=1e-5)
    with pytest.raises(logs.LogError, match="any of 'orders', 'clicks' could count .* rename the one to 'successes'"):
        logs.score(log.assign(orders=0), **named)


def test_check_can_name_the_successes_and_a_weight_is_not_ignored_in_silence():
    table = {"action": ["a", "b"], "impressions": [500, 500], "clicks": [90, 9], "orders": [3, 60]}
    assert logs.check({"action": ["b"] * 50}, table, reward="orders").agrees
    with pytest.warns(match="If 'weight' is the traffic's split"):
        logs.score(LOG, table | {"weight": [1, 1]}, reward="orders")
