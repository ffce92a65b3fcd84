"""The cost of a call, before it is made."""

import inspect
from collections.abc import Callable, Mapping
from typing import ParamSpec

from skilleval.core.errors import ArgumentError
from skilleval.improve.audits.suite import Auditing, audit
from skilleval.improve.descriptions.optimize import Describing, optimize_description
from skilleval.improve.expenses import CostEstimate
from skilleval.improve.fixes.propose import Fixing, propose_fix

_Arguments = ParamSpec("_Arguments")

_JOBS: Mapping[object, Callable[..., Auditing | Fixing | Describing]] = {
    audit: Auditing,
    propose_fix: Fixing,
    optimize_description: Describing,
}


def estimate_cost(
    function: Callable[_Arguments, object], /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> CostEstimate:
    """What `audit`, `propose_fix` or `optimize_description` would run with these arguments. No model is asked."""
    if not callable(function) or function not in _JOBS:
        raise ArgumentError(
            "estimate_cost takes audit, propose_fix or optimize_description, then its arguments: "
            "estimate_cost(propose_fix, suite, harness, results). For run_suite, call plan_suite."
        )
    call = inspect.signature(function).bind(*args, **kwargs)
    call.apply_defaults()
    return _JOBS[function](**call.arguments).estimate()
