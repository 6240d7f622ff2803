"""Open Bandit Pipeline's Thompson sampling policies, and its logs."""

from typing import Any, NamedTuple

import numpy as np

from tsprop_jax._arrays import rows
from tsprop_jax._checks import require
from tsprop_jax._posteriors import Beta, Posterior
from tsprop_jax._propensity.api import log_propensity
from tsprop_jax.interop._common import UnsupportedError, contexts, refuse_saturation, with_noise
from tsprop_jax.models import per_arm_posterior
from tsprop_jax.ope import weights


def posterior(policy: Any, context: Any) -> Posterior:
    sampler = getattr(getattr(type(policy), "select_action", None), "__qualname__", "")
    if sampler == "BernoulliTS.select_action":
        return Beta(policy.reward_counts + policy.alpha, policy.action_counts - policy.reward_counts + policy.beta)
    if sampler == "LinTS.select_action":  # it recomputes theta_hat before each draw
        mean = np.einsum("kde,ek->kd", policy.A_inv, policy.b)
        return per_arm_posterior(contexts(context, policy.dim, "LinTS"), mean, policy.A_inv)
    if sampler != "LogisticTS.select_action":
        raise UnsupportedError(f"{type(policy).__name__} does not choose as BernoulliTS, LinTS or LogisticTS does")
    x, models = contexts(context, policy.dim, "LogisticTS"), policy.model_list
    loc, loadings = x @ np.array([model._m for model in models]).T, x[:, None] * [model.sd() for model in models]
    logits = with_noise(loc, loadings, [model.random_ for model in models], lambda generator: generator.get_state())
    refuse_saturation(logits, "LogisticTS")
    return logits


class Feedback(NamedTuple):
    """A `bandit_feedback` dictionary, checked."""

    context: np.ndarray | None
    action: np.ndarray
    reward: np.ndarray
    propensity: np.ndarray
    position: np.ndarray  # counted from 0

    def weights(self, posterior: Posterior) -> np.ndarray:
        """The importance weights of a target policy, for the estimators of `tsprop_jax.ope`."""
        position = self.position if self.position.any() else None
        return weights(log_propensity(posterior, self.action, position=position), np.log(self.propensity))


def read_bandit_feedback(feedback: dict[str, Any]) -> Feedback:
    """Takes `action`, `reward` and `pscore`, and `context` and `position` if they are there."""
    if missing := [key for key in ("action", "reward", "pscore") if feedback.get(key) is None]:
        raise ValueError(f"bandit_feedback lacks {', '.join(missing)}")
    action = np.asarray(feedback["action"])
    position = np.zeros_like(action) if feedback.get("position") is None else np.asarray(feedback["position"])
    _, (reward, pscore, _, _) = rows(
        reward=feedback["reward"], pscore=feedback["pscore"], action=action, position=position
    )
    require("pscore", (pscore > 0) & (pscore <= 1), pscore, "must be a probability above 0")
    return Feedback(feedback.get("context"), action, reward, pscore, position)
