"""What each arm's posterior starts from: stated numbers, or an earlier policy."""

import dataclasses
from typing import Self

import numpy as np
import pyarrow as pa

from tsprop_jax._policies import load_policy
from tsprop_jax._policies.linear import Linear
from tsprop_jax._policies.table import ArmTable
from tsprop_jax._posteriors import Beta, Normal
from tsprop_jax._tables.errors import LogError, listed
from tsprop_jax._tables.labels import matched
from tsprop_jax._tables.numbers import Style
from tsprop_jax._tables.options import Options
from tsprop_jax._tables.rows import Rows
from tsprop_jax.logs._keywords import prior_values
from tsprop_jax.logs._replay.account import Account


@dataclasses.dataclass(frozen=True)
class Prior:
    account: Account
    options: Options
    values: dict[str, float]  # for any arm that `policy` lacks
    policy: ArmTable | Linear | None

    @classmethod
    def of(cls, account: Account, options: Options) -> Self:
        values = {"alpha": 1.0, "beta": 1.0} if account.model == "beta" else {"loc": 0.0, "scale": 1.0}
        if (stated := prior_values({} if account.prior is None else account.prior)) is not None:
            if not set(stated) <= set(values) or not all(x > 0 for name, x in stated.items() if name != "loc"):
                raise LogError(
                    f"for --model {account.model}, --prior takes {' and '.join(values)}, and only loc may be 0 or less"
                )
            return cls(account, options, values | stated, None)
        policy = load_policy(account.prior, dataclasses.replace(options, on=account.by), all_keys=False)
        if isinstance(policy, ArmTable) and policy.family is {"beta": Beta, "normal": Normal}.get(account.model):
            if not (policy.parameters[1] > 0).all():
                raise LogError("an arm of --prior has a scale of 0, so it could learn nothing")
        elif not (isinstance(policy, Linear) and account.model in ("linear", "logistic")):
            raise LogError(f"the policy of --prior does not fit --model {account.model}; fit it with that model")
        return cls(account, options, values, policy)

    def inputs(self, features: np.ndarray) -> np.ndarray:
        """A policy file standardises the features as it did when it was fitted. Nothing is estimated from this log."""
        if isinstance(self.policy, Linear):
            return self.policy.inputs.standardised(features)
        return np.c_[features, np.ones(len(features))] if self.account.intercept and features.shape[1] else features

    def _table_row(self, table: ArmTable, key: tuple[str, ...]) -> int:
        rows = Rows(
            pa.record_batch({"\0": [0]} | {x: [y] for x, y in zip(self.account.by, key, strict=True)}),
            self.options,
            Style(),
        )
        found = int(table.key(rows)[0])
        if not rows.good[0]:
            raise LogError(f"the table of --prior has no posterior for {listed(key)}")
        return found

    def labels(self, key: tuple[str, ...]) -> list[str]:
        """The arms that it gives one segment."""
        if not isinstance(self.policy, ArmTable):
            return [] if self.policy is None else self.policy.labels
        return [self.policy.labels[arm] for arm in self.policy.arm[self._table_row(self.policy, key)] if arm >= 0]

    def arrays(self, key: tuple[str, ...], arms: list[str], n_inputs: int) -> tuple[np.ndarray, ...]:
        """The two parameters of each arm; or with features, its mean weights and their precision."""
        policy, (first, second) = self.policy, (np.full(len(arms), x) for x in self.values.values())
        own = matched(arms, {x: i for i, x in enumerate(self.labels(key))})
        if not n_inputs:
            for ours, theirs in zip(
                (first, second), policy.parameters if isinstance(policy, ArmTable) else (), strict=False
            ):
                ours[own >= 0] = theirs[self._table_row(policy, key), own[own >= 0]]  # type: ignore[arg-type, index]
            return first, second
        mean, precision = first[:, None] * np.ones(n_inputs), second[:, None, None] ** -2 * np.eye(n_inputs)
        diagonal = self.account.diagonal
        if isinstance(policy, Linear):
            diagonal |= policy.factor.ndim == 2 and self.account.model == "logistic"
            factor = policy.factor[..., None] * np.eye(n_inputs) if policy.factor.ndim == 2 else policy.factor
            try:
                root = np.linalg.inv(factor[own[own >= 0]])
            except np.linalg.LinAlgError:
                raise LogError("a weight of --prior has no variance, so it could learn nothing") from None
            mean[own >= 0], precision[own >= 0] = policy.mean[own[own >= 0]], root.mT @ root
        return mean, np.diagonal(precision, axis1=1, axis2=2).copy() if diagonal else precision
