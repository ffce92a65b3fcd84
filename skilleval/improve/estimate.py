"""`estimate_cost`: what a job of this package would cost, before it is started."""

import inspect
from collections.abc import Callable
from typing import ParamSpec

from skilleval.core.errors import ArgumentError
from skilleval.improve.audits.suite import AuditJob, audit
from skilleval.improve.cost import CostEstimate
from skilleval.improve.descriptions.optimize import DescriptionJob, optimize_description
from skilleval.improve.experiment import Experiment
from skilleval.improve.fixes.propose import FixJob, propose_fix
from skilleval.runner.options import RunOptions

_Arguments = ParamSpec("_Arguments")

_RUN_OPTIONS = ("max_cost", "concurrency", "sandbox", "hide", "allow", "progress")


def estimate_cost(
    function: Callable[_Arguments, object], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> CostEstimate:
    """Estimate what a call would run and cost. No model is asked.

    Args:
        function: `audit`, `propose_fix` or `optimize_description`. For `run_suite`, use `plan_suite`.
        *args, **kwargs: The arguments of that call. Pass `results` among them, or the agents' cost is unknown.

    Returns:
        The estimate, which prints as a table.

    Raises:
        SkillEvalError: For another function, or for arguments that the call itself would reject.
    """
    if not any(function is known for known in (audit, propose_fix, optimize_description)):
        raise ArgumentError(
            "estimate_cost takes audit, propose_fix or optimize_description, then its arguments: "
            "estimate_cost(propose_fix, suite, harness, results). For run_suite, call plan_suite."
        )
    call = inspect.signature(function).bind(*args, **kwargs)
    call.apply_defaults()
    given = call.arguments
    if function is audit:
        return AuditJob(**given).estimate()
    options = RunOptions(**{name: given.pop(name) for name in _RUN_OPTIONS})
    experiment = Experiment(given.pop("suite"), given.pop("harness"), given.pop("results"), options)
    return (FixJob if function is propose_fix else DescriptionJob)(experiment, **given).estimate()
