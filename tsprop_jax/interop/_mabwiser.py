"""MABWiser's Thompson sampling and LinTS."""

from typing import Any

import numpy as np

from tsprop_jax._posteriors import Beta, Posterior
from tsprop_jax.interop._common import UnsupportedError, contexts, with_noise


def posterior(mab: Any, context: Any) -> Posterior:
    policy = getattr(mab, "_imp", mab)
    name = type(policy).__name__
    if name == "_ThompsonSampling":
        return Beta(
            *(
                [counts[arm] for arm in policy.arms]
                for counts in (policy.arm_to_success_count, policy.arm_to_fail_count)
            )
        )
    if name != "_Linear" or policy.regression != "ts" or policy.epsilon:
        described = getattr(mab, "neighborhood_policy", None) or getattr(mab, "learning_policy", mab)
        raise UnsupportedError(f"MABWiser's {type(described).__name__} is not plain ThompsonSampling or LinTS")
    if policy.num_features is None:
        raise ValueError("this LinTS has not been fitted")
    x, models = contexts(context, policy.num_features, "LinTS"), [policy.arm_to_model[arm] for arm in policy.arms]
    scaled = [x if model.scaler is None else model._scale_predict_context(x) for model in models]
    loc = np.stack([own @ model.beta for own, model in zip(scaled, models, strict=True)], 1)
    # It draws by Cholesky's factor, and the factor decides how arms that share their noise are correlated.
    loadings = [
        own @ (model.alpha * np.linalg.cholesky(model.A_inv)) for own, model in zip(scaled, models, strict=True)
    ]

    def state(generator: Any) -> Any:
        """The policy's own generator, which unfitted arms use, has moved on by the time they draw."""
        return "live" if generator is policy.rng.rng else repr(generator.bit_generator.state)

    return with_noise(loc, np.stack(loadings, 1), [model.rng.rng for model in models], state)
