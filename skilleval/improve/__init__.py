"""Jobs that are made of several runs: audit a suite, fix a skill, tune its description, promote a stable case."""

from skilleval.improve.auditing import Audit, audit
from skilleval.improve.author_files import ApplyError
from skilleval.improve.cost import CostEstimate
from skilleval.improve.describing import optimize_description
from skilleval.improve.estimating import estimate_cost
from skilleval.improve.fix import Fix
from skilleval.improve.fixing import propose_fix
from skilleval.improve.promotion import Promotion, promote
from skilleval.improve.rewrite import Rewrite
from skilleval.improve.stability import Stability, Standing, stability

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
