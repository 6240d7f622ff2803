"""The three ways in which a policy reaches a log: in its own columns, as a table of arms, or as a policy file."""

from pathlib import Path

from tsprop_jax.logs._errors import located
from tsprop_jax.logs._files import Source
from tsprop_jax.logs._options import Options
from tsprop_jax.logs._policies.base import Policy, Scores
from tsprop_jax.logs._policies.in_log import InLog
from tsprop_jax.logs._policies.parameters import MARKS
from tsprop_jax.logs._policies.policy_file import is_policy_file, read_policy_file
from tsprop_jax.logs._policies.shared import Shared
from tsprop_jax.logs._policies.table_file import read_table
from tsprop_jax.logs._rows import Rows

__all__ = ["MARKS", "InLog", "Policy", "Scores", "Shared", "is_small", "load_policy", "policy_for"]


_FEW_VALUES = 20_000  # rows times the numbers that each needs
_FEW_RAGGED_ROWS = 40_000


def is_small(log: Source, policy: Policy, options: Options) -> bool:
    """Whether scoring the log takes less time than compiling would. Ragged lists need a program for each width."""
    if not isinstance(policy, InLog) or policy.arms is not None or log.n_rows > _FEW_RAGGED_ROWS:
        return log.n_rows * policy.width <= _FEW_VALUES
    lengths = policy.lengths(Rows(log.head(), options, log.style))
    return log.n_rows * lengths.max(initial=0) <= _FEW_VALUES or lengths.max() > max(2 * lengths.min(), 8)


def load_policy(path: Path, options: Options, *, all_keys: bool = True) -> Policy:
    """Where one `--on` serves several tables, each need not have `all_keys`."""
    with located(path):
        return read_policy_file(path) if is_policy_file(path) else read_table(path, options, all_keys=all_keys)


def policy_for(log: Source, path: Path | None, options: Options, *, all_keys: bool = True) -> Policy:
    """With no `path`, or the log's own, the posteriors are those in the log."""
    if path is not None and not path.samefile(log.path):
        return load_policy(path, options, all_keys=all_keys)
    with located(log.path):
        return InLog.of(log.head(), options)
