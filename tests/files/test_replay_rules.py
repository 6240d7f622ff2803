"""Each rule, schedule and model that a system can have, against a plain and slow replay."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tests import exact
from tests.files import sampler
from tests.files.test_replay import bandit_log, replayed
from tsprop_jax import logs
from tsprop_jax._driver import stream
from tsprop_jax.logs._replay import chances

pytestmark = pytest.mark.filterwarnings("ignore:The replayed policy could not")


def top_two(p, leader_share):
    """The second draw is repeated until another arm leads."""
    shares = leader_share * p
    for leader in range(len(p)):
        others = np.where(np.arange(len(p)) == leader, 0, p)
        shares += (1 - leader_share) * p[leader] * others / others.sum()
    return shares


def flattened(p):
    return np.sqrt(p) / np.sqrt(p).sum(-1, keepdims=True)


def shares_of(slate, rule="thompson", leader_share=0.5, floor=0.0, epsilon=0.0):
    """From each arm's chance of the first two positions."""
    p = slate[:, 0]
    if callable(rule):
        p = rule(p)
    elif rule == "top-two":
        p = top_two(p, leader_share)
    elif rule == "runner-up":
        p = slate @ [leader_share, 1 - leader_share]
    lacking, spare = np.maximum(floor - p, 0), np.maximum(p - floor, 0)
    return (1 - epsilon) * (p + lacking - lacking.sum() * spare / (spare.sum() or 1)) + epsilon / len(p)


def student_t(rewards, loc=0.0, count=1.0, shape=1.0, rate=1.0):
    for reward in rewards:
        rate += count * (reward - loc) ** 2 / (2 * (count + 1))
        loc, count, shape = (count * loc + reward) / (count + 1), count + 1, shape + 0.5
    return 2 * shape, loc, np.sqrt(rate / (shape * count))


def slowly(log, update, *, burn_in=0, prior=None, window=np.inf, smallest=False, **rule):
    """`update` numbers each row's. Arms are Student-t if there is a `prior`, and else Beta."""
    found = pd.Series(np.nan, log.index)
    for now, rows in log.groupby(update):
        seen = log[(update < now) & (update >= now - window)]
        rewards = [seen["reward"][seen["action"] == arm] * (-1 if smallest else 1) for arm in sampler.ARMS]
        arms = [(1 + x.sum(), 1 + (1 - x).sum()) if prior is None else student_t(x, **prior) for x in rewards]
        slate = exact.slate("Beta" if prior is None else "StudentT", np.transpose(arms), 2)
        shares = np.full(3, 1 / 3) if now < burn_in else shares_of(slate, **rule)
        found[rows.index] = shares[np.searchsorted(sampler.ARMS, rows["action"])]
    return found


RULES = [
    {"burn_in": 2},
    {"floor": 0.1},
    pytest.param({"floor": 1 / 3}, marks=pytest.mark.thorough),
    pytest.param({"rule": "top-two", "leader_share": 0.0}, marks=pytest.mark.thorough),
    {"rule": "top-two"},
    {"rule": "top-two", "leader_share": 0.8, "floor": 0.15, "epsilon": 0.2, "burn_in": 1},
    {"rule": "runner-up"},
    {"rule": "runner-up", "leader_share": 0.7, "floor": 0.2},
    {"rule": flattened, "floor": 0.1},
]


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_in_replay_and_evaluate(rule, monkeypatch):
    log = bandit_log(4, 30, (0.1, 0.4, 0.7), epsilon=0.6)
    truth = slowly(log, log.index // 30, **rule)
    np.testing.assert_allclose(replayed(log, batch="day", **rule), truth, rtol=1e-6)
    found = logs.evaluate(log, "always:a", logging="replay", model="beta", batch="day", **rule).to_dict()
    ips = (log["reward"] * (log["action"] == "a") / truth).mean()
    assert found["targets"]["always a"]["ips"]["value"] == pytest.approx(ips, rel=1e-6)
    monkeypatch.setattr(chances, "_FEW", 0)  # as for a long log, in float32
    mixed = log.sample(frac=1, random_state=0)
    np.testing.assert_allclose(replayed(mixed, batch="day", **rule), truth[mixed.index], rtol=3e-4)


@pytest.mark.parametrize("rule", ["top-two", "runner-up"])
def test_the_challenger_of_a_leader_that_cannot_lose(rule):
    """The others' chances of leading are far below the smallest float, and are in the ratio 1 to 1."""
    log = pd.DataFrame({"day": [1, 1, 1, 2, 2], "action": list("abcab"), "reward": [300, 0, 0, 0, 0]})
    assert replayed(log, "normal", batch="day", rule=rule)[3:] == pytest.approx([0.5, 0.25])
    assert replayed(log[log["action"] == "a"], "normal", batch="day", rule=rule, floor=0.5) == pytest.approx([1, 1])


def test_rules_see_only_the_arms_that_were_available():
    log, widths = bandit_log(3, 10, joins=2), []

    def favour_the_first(p):
        widths.append(p.shape[-1])
        return p / 2 + (np.arange(p.shape[-1]) == 0) / 2

    late = {"batch": "day", "availability": {"arm": ["c"], "from": ["2025-03-03"]}, "arms": "c,b,a"}
    plain, first = replayed(log, **late), log["action"] == np.where(log.index < 20, "b", "c")
    assert replayed(log, rule=favour_the_first, **late) == pytest.approx(plain / 2 + first / 2)
    assert sorted(widths) == [2, 3]
    assert replayed(log, burn_in=3, **late) == pytest.approx([1 / 2] * 20 + [1 / 3] * 10)
    with pytest.raises(logs.LogError, match=r"row 21: floor= is 0.4, above 1/3"):
        replayed(log, floor=0.4, on_error="skip", **late)


def test_an_update_every_few_rows(monkeypatch):
    monkeypatch.setattr(stream, "_BATCH_ROWS", 13)
    log = bandit_log(4, 10).assign(site=np.arange(40) % 3 == 0, at=np.arange(40) // 3)
    number = pd.Series(log.index)
    truth = slowly(log, number // 8, burn_in=2)
    np.testing.assert_allclose(replayed(log, every="8rows", burn_in=2), truth, rtol=1e-6)
    np.testing.assert_allclose(replayed(log[:9], burn_in=5), slowly(log[:9], number[:9], burn_in=5), rtol=1e-6)
    apart = pd.concat(slowly(x, x.groupby("site").cumcount() // 8) for _, x in log.groupby("site"))
    np.testing.assert_allclose(replayed(log, every="8 rows", by="site", arms="a,b,c"), apart.sort_index(), rtol=1e-6)
    mixed, tied = log.sample(frac=1, random_state=0), slowly(log, 3 * log["at"] // 8, burn_in=1)
    np.testing.assert_allclose(replayed(mixed, every="8rows", time="at", burn_in=1), tied[mixed.index], rtol=1e-6)
    by_rows, by_batch = (
        logs.evaluate(log.assign(n=number // 8), "uniform", logging="replay", model="beta", **x).to_dict()
        for x in ({"every": "8rows"}, {"batch": "n"})
    )
    assert by_rows["targets"]["uniform"]["stabilised"] == pytest.approx(by_batch["targets"]["uniform"]["stabilised"])


@pytest.mark.parametrize(
    "prior, more",
    [
        ({}, {}),
        ({"loc": 20, "count": 0.1, "shape": 3, "rate": 500}, {"rule": "top-two", "window": 2}),
        ({}, {"smallest": True}),
    ],
)
def test_student_t_arms(prior, more, tmp_path):
    log = bandit_log(4, 25, epsilon=0.8)
    log["reward"] *= np.random.default_rng(0).lognormal(4, 1, len(log))
    found = replayed(log, "student-t", batch="day", prior=prior or None, posteriors=tmp_path / "arms.csv", **more)
    np.testing.assert_allclose(found, slowly(log, log.index // 25, prior=prior, **more), rtol=1e-4)
    if "rule" not in more:
        np.testing.assert_allclose(logs.score(log, tmp_path / "arms.csv", on="day")["propensity"], found, rtol=1e-3)


def recommender(model, n_requests=24, diagonal=False, seed=0):
    """Lists of 2 to 4 candidates with two features, and each candidate's true chance of the first two positions."""
    rng, mean, precision, rows = np.random.default_rng(seed), np.zeros(2), np.eye(2), []
    for day in range(3):
        root, seen = np.linalg.cholesky(np.linalg.inv(precision)), []
        for _ in range(n_requests // 3):
            x = rng.normal(0.5, 1, size=(rng.integers(2, 5), 2))
            action = (x @ (mean + root @ rng.normal(size=2))).argmax()
            score = x[action] @ [1, -0.5]
            reward = rng.normal(score) if model == "linear" else float(rng.random() < special.expit(score))
            slate = np.array([exact.two_weights(x @ mean, x @ root, arm, 2) for arm in range(len(x))])
            rows.append((day, x.tolist(), action, reward, slate))
            seen.append([*x[action], reward])
        x, y = np.array(seen)[:, :2], np.array(seen)[:, 2]
        if model == "linear":
            mean, precision = np.linalg.solve(precision + x.T @ x, precision @ mean + x.T @ y), precision + x.T @ x
        else:
            mean, precision = sampler.laplace(mean, precision, x, y)
            precision = np.diag(np.diag(precision)) if diagonal else precision
    return pd.DataFrame(rows, columns=["day", "x", "action", "reward", "slate"])


@pytest.mark.thorough
@pytest.mark.parametrize("model, more", [("linear", {}), ("logistic", {"diagonal": True})])
def test_shared_weights_for_lists(model, more):
    log = recommender(model, **more).sample(frac=1, random_state=0)
    slates, account = log.pop("slate"), {"shared": True, "features": "x", "batch": "day", **more}
    truth = np.array([x[action, 0] for x, action in zip(slates, log["action"], strict=True)])
    np.testing.assert_allclose(replayed(log, model, **account), truth, atol=4e-4, rtol=1e-3)
    found = logs.evaluate(log, "always:0", logging="replay", model=model, **account).to_dict()
    ips = (log["reward"] * (log["action"] == 0) / truth).mean()
    assert found["targets"]["always 0"]["ips"]["value"] == pytest.approx(ips, rel=0.02)


@pytest.mark.thorough
def test_shared_weights_under_other_rules_and_from_a_policy():
    log = recommender("linear")
    slates, account = log.pop("slate"), {"shared": True, "features": "x", "batch": "day"}
    for rule in {"rule": "runner-up", "floor": 0.1}, {"rule": flattened}:
        truth = [shares_of(x, **rule)[action] for x, action in zip(slates, log["action"], strict=True)]
        np.testing.assert_allclose(replayed(log, "linear", **account, **rule), truth, rtol=0.02)
    policy = logs.fit(log[16:], "linear", shared=True, features="x")
    found = replayed(log, "linear", prior=policy, shared=True, batch="day")
    np.testing.assert_allclose(found[:8], logs.score(log[:8], policy)["propensity"], atol=4e-4)


@pytest.mark.parametrize(
    "account, words",
    [
        ({"floor": 0.51}, "above 1/2"),
        ({"leader_share": 0.6}, "is for rule='top-two' or rule='runner-up'"),
        ({"every": "0rows"}, "100rows"),
        ({"every": "5rows", "batch": "n"}, "not both"),
        ({"floor": 0.1, "position": "n"}, "takes no position"),
        ({"rule": "top-two", "position": "n"}, "takes no position"),
        ({"rule": lambda p: p[0]}, "must return shares of that shape"),
        ({"rule": lambda p: p + 0.1}, "add up to 1"),
        ({"rule": lambda p: "even"}, "array of numbers"),
        ({"model": "student-t", "reward": "huge"}, "row 2.*square overflows"),
        ({"shared": True}, "is for model='linear'"),
        ({"model": "student-t", "prior": "shape=0.1"}, "at least 0.5"),
        ({"model": "student-t", "prior": "scale=2"}, "takes loc and count and shape and rate"),
        ({"model": "student-t", "noise_variance": 2}, "is for model='normal'"),
    ],
)
def test_an_account_that_cannot_be(account, words):
    with pytest.raises(logs.LogError, match=words):
        replayed(pd.DataFrame({"action": ["a", "b"], "reward": 1, "n": [1, 2], "huge": [1, 1e200]}), **account)


@pytest.mark.filterwarnings("ignore:The replayed policy could not")
@pytest.mark.parametrize("model", ["normal", "student-t"])
def test_a_huge_reward_leaves_no_trace_after_its_window(model, monkeypatch):
    monkeypatch.setattr(stream, "_BATCH_ROWS", 7)
    reward = np.r_[1e15, np.random.default_rng(0).normal(size=39)]
    log = pd.DataFrame({"day": np.arange(40) // 10, "action": ["a", "b"] * 20, "reward": reward})
    found, expected = (replayed(x, model, batch="day", window=1)[-20:] for x in (log, log[10:]))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
