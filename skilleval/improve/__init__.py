"""Jobs that are made of several runs: audit a suite, fix a skill, tune its description, promote a stable case."""

from skilleval.improve.audits.suite import Audit, audit
from skilleval.improve.cost import CostEstimate
from skilleval.improve.descriptions.optimize import optimize_description
from skilleval.improve.descriptions.result import Rewrite
from skilleval.improve.estimate import estimate_cost
from skilleval.improve.file_edits import ApplyError
from skilleval.improve.fixes.propose import propose_fix
from skilleval.improve.fixes.result import Fix
from skilleval.improve.policies.promotion import Promotion, promote
from skilleval.improve.policies.stability import Stability, Standing, stability

__all__ = [
    "ApplyError",
    "Audit",
    "CostEstimate",
    "Fix",
    "Promotion",
    "Rewrite",
    "Stability",
    "Standing",
    "audit",
    "estimate_cost",
    "optimize_description",
    "promote",
    "propose_fix",
    "stability",
]
