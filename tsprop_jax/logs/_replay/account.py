"""The user's account of the system that wrote a log: its model, its schedule and its rule."""

import dataclasses
import numbers
import re
from typing import Any, Self

from tsprop_jax._posteriors import Beta, LowRankNormal, Normal, Posterior, StudentT
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.times import duration
from tsprop_jax.logs._fit import check_model
from tsprop_jax.logs._keywords import names

_ROWS = re.compile(r"\s*(\d{1,15}) ?rows?\s*", re.IGNORECASE)


def _every(given: Any) -> dict[str, int | None]:
    if (found := _ROWS.fullmatch(str(given))) and int(found[1]):
        return {"every": None, "every_rows": int(found[1])}
    try:
        return {"every": duration(given, "--every")}
    except LogError as error:
        raise LogError(f"{error}, or a number of rows such as 100rows") from None


@dataclasses.dataclass(frozen=True)
class Account:
    model: str
    prior: Any = None
    noise_variance: float | None = None
    intercept: bool = True
    diagonal: bool = False
    shared: bool = False
    batch: str | None = None
    time: str | None = None
    every: int | None = None  # in microseconds
    every_rows: int | None = None  # or in rows
    reward_time: str | None = None
    by: tuple[str, ...] = ()
    discount: float = 1.0
    window: int | None = None  # a number of updates
    window_time: int | None = None  # or a length of time
    availability: Any = "always"
    smallest: bool = False
    burn_in: int = 0
    rule: Any = "thompson"  # a name or a function
    leader_share: float = 0.5
    floor: float = 0.0
    epsilon: float = 0.0

    @classmethod
    def keywords(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls) if field.name not in ("every_rows", "window_time")]

    @classmethod
    def of(cls, **given: Any) -> Self:
        given = {name: x for name, x in given.items() if x is not None}
        if "model" not in given:
            raise LogError("a replay needs --model: beta, normal, student-t, linear or logistic")
        if "leader_share" in given and given.get("rule") not in ("top-two", "runner-up"):
            raise LogError("--leader-share is for --rule top-two or --rule runner-up")
        given["by"] = names(given.get("by"))
        if "every" in given:
            given |= _every(given["every"])
        if isinstance(window := given.get("window"), numbers.Integral) or str(window).isdigit():
            given["window"] = int(str(window))
        elif window is not None:
            given["window"], given["window_time"] = None, duration(window, "--window")
        return cls(**given)

    @property
    def columns(self) -> tuple[Any, ...]:
        return self.batch, self.time, self.reward_time, *self.by

    @property
    def has_clock(self) -> bool:
        """Without one, the order of the rows is all that says what came first."""
        return bool(self.batch or self.time)

    @property
    def takes_amounts(self) -> bool:
        """Whether a reward may be any number."""
        return self.model not in ("beta", "logistic")

    @property
    def has_features(self) -> bool:
        return self.model in ("linear", "logistic")

    @property
    def has_noise_variance(self) -> bool:
        return self.model in ("normal", "linear")

    @property
    def family(self) -> type[Posterior]:
        return LowRankNormal if self.shared else {"beta": Beta, "student-t": StudentT}.get(self.model, Normal)

    def is_available(self, when: str) -> bool:
        """Whether the availability is that word. It may be a table, which cannot be compared with one."""
        return isinstance(self.availability, str) and self.availability == when

    def check(self, options: Options, *, own_features: bool) -> None:
        check_model(self.model, options, diagonal=self.diagonal, shared=self.shared, own_features=own_features)
        faults = {
            "give --batch or --time, and not both": self.batch and self.time,
            "give --batch or --every, and not both": self.batch and self.every_rows,
            "--every, --reward-time and a --window of time need --time, the column of each action's time": (
                not self.time and (self.every or self.reward_time or self.window_time)
            ),
            "--window must be at least 1 update, or a length of time such as 7d": (
                self.window is not None and self.window < 1
            ),
            "--noise-variance is for --model normal or --model linear": (
                self.noise_variance and not self.has_noise_variance
            ),
            "with --shared or --request the log lists each decision's candidates, so there is no --arms or "
            "--availability": (self.shared or options.request) and (options.arms or not self.is_available("always")),
            "totals do not say in which order their decisions came, so --trials needs --batch or --time: the column "
            "that says which posterior served a row": options.trials and not self.has_clock,
            f"--rule {'as a function' if callable(self.rule) else self.rule} chooses one arm, so it takes no "
            "--position": self.rule != "thompson" and options.position,
            "--floor is a share of single choices, so it takes no --position": self.floor and options.position,
            "--model logistic takes --discount or --window, and not both": (
                self.model == "logistic" and self.discount < 1 and (self.window or self.window_time)
            ),
        }
        for message, found in faults.items():
            if found:
                raise LogError(message)
