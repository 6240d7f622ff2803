"""The user's account of the system that wrote a log: its model, its schedule and its rule."""

import dataclasses
import numbers
from typing import Any, Self

from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.times import duration
from tsprop_jax.logs._fit import check_features
from tsprop_jax.logs._keywords import names


@dataclasses.dataclass(frozen=True)
class Account:
    model: str
    prior: Any = None
    noise_variance: float | None = None
    intercept: bool = True
    diagonal: bool = False
    batch: str | None = None
    time: str | None = None
    every: Any = None  # in microseconds, once checked
    reward_time: str | None = None
    by: tuple[str, ...] = ()
    discount: float = 1.0
    window: Any = None  # a number of updates
    window_time: int | None = None  # or a length of time
    availability: Any = "always"
    smallest: bool = False
    rule: str = "thompson"
    epsilon: float = 0.0

    @classmethod
    def keywords(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name != "window_time"]

    @classmethod
    def of(cls, **given: Any) -> Self:
        given = {name: x for name, x in given.items() if x is not None}
        if "model" not in given:
            raise LogError("a replay needs --model: beta, normal, linear or logistic")
        given["by"] = names(given.get("by"))
        if "every" in given:
            given["every"] = duration(given["every"], "--every")
        if isinstance(window := given.get("window"), numbers.Integral) or str(window).isdigit():
            given["window"] = int(str(window))
        elif window is not None:
            given["window"], given["window_time"] = None, duration(window, "--window")
        return cls(**given)

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.batch, self.time, self.reward_time, *self.by

    @property
    def is_batched(self) -> bool:
        return bool(self.batch or self.every)

    def check(self, options: Options, *, own_features: bool) -> None:
        """With `own_features`, those of the options are for something else, or come from the prior."""
        if not own_features:
            check_features(self.model, options, self.diagonal)
        faults = {
            "give --batch or --time, and not both": self.batch and self.time,
            "--every, --reward-time and a --window of time need --time, the column of each action's time": (
                not self.time and (self.every or self.reward_time or self.window_time)
            ),
            "--window must be at least 1 update, or a length of time such as 7d": self.window is not None
            and self.window < 1,
            "--noise-variance is for --model normal or --model linear": self.noise_variance
            and self.model in ("beta", "logistic"),
            "--rule exploration-sampling chooses one arm, so it takes no --position": self.rule != "thompson"
            and options.position,
            "--model logistic takes --discount or --window, and not both": (
                self.model == "logistic" and self.discount < 1 and (self.window or self.window_time)
            ),
        }
        for message, found in faults.items():
            if found:
                raise LogError(message)
