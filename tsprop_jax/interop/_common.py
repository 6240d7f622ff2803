"""What the adapters share."""

import collections
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from tsprop_jax._arrays import floats
from tsprop_jax._posteriors import Beta, Gamma, Independent, LowRankNormal, Normal, Posterior

_SATURATED = 36.7  # past this, a float64 sigmoid is exactly 1


class UnsupportedError(ValueError):
    """The policy does something that no posterior here reproduces exactly. The message names it."""


def contexts(context: Any, n_features: int | None, owner: str) -> np.ndarray:
    if context is None:
        raise ValueError(f"{owner} is contextual: pass its context, [N, D]")
    _, (x,) = floats(context=context.toarray() if hasattr(context, "toarray") else np.asarray(context))
    if x.ndim != 2 or x.shape[1] != (n_features or x.shape[1]):
        raise ValueError(f"context must be [N, {n_features or 'D'}], not {x.shape}")
    return x


def with_noise(
    loc: np.ndarray, loadings: np.ndarray, generators: Sequence[Any], state: Callable[[Any], Any]
) -> Normal | LowRankNormal:
    """Arm k scores loc[:, k] + loadings[:, k] . z, and takes z from its generator.

    Copies of a generator in one `state` give the same z. Arms that share the generator itself take turns.
    """
    turns: collections.Counter[int] = collections.Counter()
    sources: dict[Any, int] = {}
    source = np.empty(len(generators), int)
    for arm, generator in enumerate(generators):
        source[arm] = sources.setdefault((pickle.dumps(state(generator)), turns[id(generator)]), arm)
        turns[id(generator)] += 1
    if len(sources) == len(generators):
        return Normal(loc, np.linalg.norm(loadings, axis=-1))
    parts = [loadings * (source == first)[:, None] for first in sources.values()]
    alone = [(source == first).sum() == 1 for first in sources.values()]  # such an arm needs only one weight
    parts = [np.linalg.norm(x, axis=-1, keepdims=True) if one else x for x, one in zip(parts, alone, strict=True)]
    return LowRankNormal(loc, np.concatenate(parts, -1))


def refuse_ties(posterior: Posterior, owner: str) -> Posterior:
    """Libraries break a tie by the arms' order, or by a sort that depends on the processor.

    We would split it evenly.
    """
    parameters = (
        np.broadcast_arrays(*posterior._parameters) if isinstance(posterior, Independent) else posterior._parameters
    )
    if isinstance(posterior, Beta | Gamma):
        first, second = parameters
        to_zero = special.gammainc(first, np.finfo(float).smallest_subnormal)
        to_one = special.betainc(second, first, 2.0**-53) if isinstance(posterior, Beta) else 0 * first
        if first.shape[-1] > 1 and any((np.sort(x)[..., -2:].prod(-1) > 1e-6).any() for x in (to_zero, to_one)):
            raise UnsupportedError(
                f"{owner}'s parameters are so small that draws round to 0 or 1 and tie, and it breaks "
                "ties by the arms' order"
            )
        return posterior
    loc, spread = parameters[-2:]
    if isinstance(posterior, LowRankNormal):  # copies have the same sum under any weights, and others never do
        mark = loc + 1j * (spread * np.random.default_rng(0).normal(size=spread.shape[-1])).sum(-1)
    else:
        mark = np.where(spread == 0, loc, np.nan)
    if (tied := (np.diff(np.sort(mark)) == 0).any(-1)).any():
        row = f" in row {np.flatnonzero(tied)[0]}" * bool(tied.ndim)
        raise UnsupportedError(
            f"two arms always get the same score{row}, as with an all-zero context, or arms that are copies and share "
            f"their noise. {owner} breaks such ties by the arms' order, which no posterior describes"
        )
    return posterior


def refuse_saturation(logits: Normal | LowRankNormal, owner: str) -> None:
    """A sigmoid keeps the arms' order only until it rounds two of them to 1."""
    scale = logits.scale if isinstance(logits, Normal) else np.linalg.norm(logits.factor, axis=-1)
    chance = special.ndtr((logits.loc - _SATURATED) / np.maximum(scale, 1e-100))
    if chance.shape[-1] > 1 and (np.sort(chance)[..., -2] > 1e-4).any():
        raise UnsupportedError(f"{owner}'s sigmoid saturates for this context, so it breaks ties by the arms' order")
