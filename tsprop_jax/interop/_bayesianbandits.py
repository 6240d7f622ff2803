"""The Thompson sampling agents of bayesianbandits."""

import contextlib
import copy
import inspect
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from tsprop_jax._posteriors import Beta, Gamma, LowRankNormal, Normal, Posterior, StudentT
from tsprop_jax.interop._common import UnsupportedError, contexts, refuse_saturation


class _Arm(NamedTuple):
    family: Any
    parameters: list[np.ndarray]  # each [N]
    link: str | None = None


def _defining(thing: Any, method: str) -> str:
    """The class whose `method` this uses, so that a subclass that overrides it is not mistaken for its parent."""
    return getattr(getattr(type(thing), method, None), "__qualname__", "").partition(".")[0]


def _is_identity(function: Any) -> bool:
    name = f"{getattr(function, '__module__', '')}.{getattr(function, '__name__', '')}"
    return function is None or name in ("bayesianbandits._arm.identity", "bayesianbandits._arm.batch_identity")


def _unwrapped(learner: Any, x: Any) -> tuple[Any, Any]:
    while _defining(learner, "sample") == "LearnerPipeline":
        learner, x = learner._learner, learner._apply_transformers(x)
    return learner, x


def _with_prior(learner: Any, fitted: str, *arguments: Any) -> Any:
    """An unfitted learner sets its prior up at its first draw. A copy does so here."""
    if not hasattr(learner, fitted):
        learner = copy.copy(learner)
        learner._initialize_prior(*arguments)
    return learner


def _linear(learner: Any, x: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """The learner, the features, and the features times the weights' covariance."""
    x = contexts(x, getattr(learner, "n_features_", None), type(learner).__name__)
    learner = _with_prior(learner, "coef_", x)
    if sparse.issparse(learner.cov_inv_):
        return learner, x, sparse.linalg.splu(sparse.csc_array(learner.cov_inv_)).solve(x.T).T
    return learner, x, linalg.cho_solve(linalg.cho_factor(np.triu(learner.cov_inv_)), x.T).T  # the rest is stale


def _rewarded_class(arm: Any, n_classes: int, context: Any) -> int:
    """A Dirichlet arm can be played only through a reward function. It must give one class's probability as it is."""
    probe = np.random.default_rng(0).dirichlet(np.full(n_classes, 0.5), (2000 // len(context) + 1, len(context)))
    with contextlib.suppress(TypeError, ValueError):  # the library passes the context to a function that names it X
        reward = arm.reward_function(
            probe, **({"X": context} if "X" in inspect.signature(arm.reward_function).parameters else {})
        )
        for i in range(n_classes):
            if np.array_equal(reward, probe[..., i]):
                return i
    raise UnsupportedError(f"arm {arm.action_token!r} needs a reward_function that picks one class's probability")


def _refuse_reward_function(arm: Any) -> None:
    if not _is_identity(arm.reward_function):
        raise UnsupportedError(f"arm {arm.action_token!r} has a custom reward_function")


def _arm(arm: Any, context: Any) -> _Arm:
    learner, x = _unwrapped(arm.learner, context)
    sampler = _defining(learner, "sample")
    if sampler != "DirichletClassifier":
        _refuse_reward_function(arm)
    if sampler in ("GammaRegressor", "DirichletClassifier"):
        table = "coef_" if sampler == "GammaRegressor" else "known_alphas_"
        learner, keys = _with_prior(learner, table), np.asarray(x)
        if keys.ndim != 2 or keys.shape[1] != 1:
            raise ValueError(f"{sampler} takes a context of one column of groups, not {keys.shape}")
        counts = np.array([getattr(learner, table).get(key, learner.prior_) for key in keys[:, 0].tolist()]).T
        if sampler == "GammaRegressor":
            return _Arm(Gamma, list(counts))
        chosen = _rewarded_class(arm, len(counts), context)
        return _Arm(Beta, [counts[chosen], np.delete(counts, chosen, 0).sum(0)])
    if sampler not in ("_BayesianLinearModel", "NormalInverseGammaRegressor"):
        raise UnsupportedError(f"the learner {type(learner).__name__} has a sampler of its own")
    learner, x, spread = _linear(learner, x)
    loc, scale = x @ learner.coef_, np.sqrt(np.maximum((spread * x).sum(1), 0))
    if sampler == "_BayesianLinearModel":
        return _Arm(Normal, [loc, scale], getattr(learner, "link", None))
    return _Arm(StudentT, [np.full(len(x), 2.0 * learner.a_), loc, scale * np.sqrt(learner.b_ / learner.a_)])


def _factor(learner: Any, x: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Of the arms' scores, from their features `x` and those times the weights' covariance. It is the narrower one."""
    if x.shape[-1] > x.shape[-2]:
        values, vectors = np.linalg.eigh(spread @ x.mT)
        factor = vectors * np.sqrt(np.where(values > 1e-14 * values[:, -1:], values, 0))[:, None]
        twin = np.stack(
            [(x == x[:, [arm]]).all(-1).argmax(1) for arm in range(x.shape[1])], 1
        )  # so that ties are exact
        return np.take_along_axis(factor, twin[..., None], 1)
    precision = learner.cov_inv_.toarray() if sparse.issparse(learner.cov_inv_) else learner.cov_inv_
    return np.einsum("nkd,de->nke", x, linalg.inv(linalg.cholesky(np.triu(precision))))


def _shared(agent: Any, context: Any) -> tuple[LowRankNormal, str | None]:
    tokens = [arm.action_token for arm in agent.arms]
    learner, x = _unwrapped(agent.learner, agent.arm_featurizer.transform(context, action_tokens=tokens))
    if _defining(learner, "sample") != "_BayesianLinearModel":
        raise UnsupportedError(f"one {type(learner).__name__} for all arms does not give them jointly normal scores")
    learner, *both = _linear(learner, x)
    x, spread = (part.reshape(len(tokens), -1, part.shape[1]).swapaxes(0, 1) for part in both)
    return LowRankNormal((x * learner.coef_).sum(-1), _factor(learner, x, spread)), getattr(learner, "link", None)


def posterior(agent: Any, context: Any) -> Posterior:
    kind = _defining(agent, "pull")
    if kind == "Agent":
        batched = posterior(agent._inner, np.ones((1, 1)))
        return type(batched)(*(x[0] for x in batched._parameters))
    if kind == "AgentPipeline":
        return posterior(agent._agent, None if context is None else agent.transform(context))
    if kind not in ("ContextualAgent", "LipschitzContextualAgent"):
        raise UnsupportedError(f"{type(agent).__name__} is not one of bayesianbandits' own agents")
    if (_defining(agent.policy, "select"), _defining(agent.policy, "__call__")) != (
        "ThompsonSampling",
        "PolicyDefaultUpdate",
    ):
        raise UnsupportedError(f"the agent's policy is {type(agent.policy).__name__}, not ThompsonSampling")
    if not _is_identity(getattr(agent, "batch_reward_function", None)):
        raise UnsupportedError("the agent has a custom batch_reward_function")
    if context is None:
        raise ValueError(f"{kind} is contextual: pass its context, [N, D]")
    if kind == "LipschitzContextualAgent":
        for arm in agent.arms:
            _refuse_reward_function(arm)
        found, link = _shared(agent, context)
    else:
        arms = [_arm(arm, context) for arm in agent.arms]
        if len(kinds := {(arm.family.__name__, arm.link) for arm in arms}) > 1:
            raise UnsupportedError(f"the arms' learners differ in family or link: {sorted(kinds, key=str)}")
        found, link = arms[0].family(*np.stack([arm.parameters for arm in arms], -1)), arms[0].link
    if link == "logit":
        refuse_saturation(found, "BayesianGLM")
    return found
