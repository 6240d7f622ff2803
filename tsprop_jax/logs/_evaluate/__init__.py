"""`evaluate`: other policies' mean reward on a log. One pass fits the reward model, and one tallies the terms."""

import functools
from pathlib import Path
from typing import Any

from tsprop_jax._policies import is_small
from tsprop_jax._tables.errors import LogError
from tsprop_jax._tables.finding import check_output
from tsprop_jax.logs._evaluate import targets as choosing
from tsprop_jax.logs._evaluate.design import Design
from tsprop_jax.logs._evaluate.results import Evaluated
from tsprop_jax.logs._evaluate.reward_model import Fitting
from tsprop_jax.logs._evaluate.summary import summarise
from tsprop_jax.logs._evaluate.tally import Evaluation
from tsprop_jax.logs._keywords import POLICY, SLATES, job, opened, options_of, warn_of_positions
from tsprop_jax.logs._replay.account import Account
from tsprop_jax.logs._replay.policy import Replayed
from tsprop_jax.logs._steps import policy_of


def _account(logging: Any, options: dict[str, Any], **shared: Any) -> Account | None:
    """Takes the replay's own keywords out of the `options`."""
    own = {name: options.pop(name) for name in Account.keywords() if name in options and name != "prior"}
    if isinstance(logging, str) and logging == "replay" and not Path(logging).is_file():
        return Account.of(**own, **shared, prior=options.pop("prior", None))
    if given := [name for name, x in own.items() if x is not None]:
        raise LogError(f"--{given[0].replace('_', '-')} is for --logging replay")
    if shared["epsilon"] and logging is None:
        raise LogError("--epsilon mixes the policy of --logging; a logged propensity must already include it")
    return None


@job
def evaluate(
    log: Any,
    target: Any = None,
    *,
    target_propensity: Any = None,
    logging: Any = None,
    epsilon: float = 0.0,
    batch: str | None = None,
    unit: str | None = None,
    cost: bool = False,
    confidence: float = 0.95,
    max_weight: float = 10.0,
    report: Any = None,
    double: bool = False,
    rtol: float | None = None,
    on_error: str = "stop",
    cluster: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Evaluated:
    """The mean reward that each target policy would have had on `log`. The result has `to_dict` and `write_report`.

    Args:
        log: as for `score`. Its rows need an action, a reward, and a propensity unless `logging` is given.
        target: a policy, a list of them, or a dict of them by name. Besides tables and policy files there are
            "uniform", "each" (every arm in turn), "always:ARM", and "greedy:PATH" or ("greedy", policy).
        target_propensity: columns that hold a target's propensity for the logged action.
        logging: the policy that wrote the log; the log itself for the posteriors that it holds; or "replay",
            with the keywords of `replay`.
        epsilon: the chance that the logging policy chose uniformly instead.
        batch: the column that labels the rows which one posterior served, if the logging policy learned as it went.
        unit: the column that labels the rows which belong together, such as a user's or a slate's.
        cost: says that the reward is a cost, so that less is better.
        confidence: of the intervals.
        max_weight: where the clipped and switch estimators cut the weights.
        report: an HTML file to write.
        **options: which column is which, and how to read files. The other arguments are those of `score`.
    """
    account = _account(logging, options, batch=batch, epsilon=epsilon)
    named = choosing.named(target, target_propensity)
    inputs = [log, logging, *choosing.inputs(named), *([account.prior, account.availability] if account else [])]
    if report is not None:
        check_output(Path(report), inputs)
    if account and cluster:
        raise LogError(
            "--logging replay reads the rows in order, so it takes no --cluster; write the replay to a file first"
        )
    others = (
        batch,
        unit,
        *(account.columns if account else ()),
        *(x.name for x in named.values() if isinstance(x, choosing.Column)),
    )
    settings = options_of(options, "action", "reward", "propensity", "features", *SLATES, *POLICY, others=others)
    with opened(log, settings, on_error, progress, cluster) as driver:
        logger: Any = None
        if account is not None:
            logger, epsilon = Replayed.of(driver, account, double=double, for_evaluation=True), 0.0
            logger.begin(driver)
        elif logging is not None:
            logger = policy_of(driver, logging, log, all_keys=False)
        chosen = choosing.loaded(driver, named, log, logger)
        design = Design.of(driver, logger, batch, unit)
        plan = Evaluation.of(
            driver, chosen, logger, design, epsilon=epsilon, max_weight=max_weight, double=double, rtol=rtol
        )
        head, model = driver.head(), None
        if plan.policies or logger:
            warn_of_positions(driver)
        columns = plan.columns(head)
        if plan.policies:
            fitting = Fitting.of(head, plan.features(head), plan.layout)
            sums = driver.total(fitting.sums, fitting.columns, len(fitting.origin), "Fitting rewards", strict=False)
            model = sums and fitting.solve(sums)
        driver.small = not account and all(
            is_small(x, head, driver.log.n_rows) for x in filter(None, (logger, *plan.policies.values()))
        )
        tally = driver.total(functools.partial(plan.tally, model), columns, plan.width, "Evaluating")
        if not driver.counts.used:
            raise LogError(
                "there are no rows to evaluate" + f"; all {driver.counts.rows:,} are bad" * bool(driver.counts.rows)
            )
        results = summarise(Path(driver.log.name).name, plan, tally, driver.counts.skipped, confidence, cost)
    if report is not None:
        results.write_report(report)
    driver.warn_of_skipped()
    return results
