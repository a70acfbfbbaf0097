"""How long to sweep before a problem is handed to a factorization."""

from dykstax._methods.hessian import choose_factoring
from dykstax._plan.plan import Plan

COSTLY_PATIENCE = 200
LEAST_PATIENCE = 500
MOST_PATIENCE = 2000


def patience_of(plan: Plan) -> int:
    """About what a run of Newton steps costs, in sweeps."""
    factoring = choose_factoring(plan)
    if plan.costly:
        return COSTLY_PATIENCE
    if not factoring.exists:
        return MOST_PATIENCE
    if plan.coupling is None or not plan.has_box_form:
        return max(LEAST_PATIENCE, min(plan.centre.size, 1000))
    # The constants stand for the overhead of a sweep and of a Newton step on a tiny problem.
    sweep = sum(factor.size for factor in plan.coupling.resolvent) + 2e3
    run = 10 * (factoring.factor_work + 1e6)
    return int(min(max(run / sweep, LEAST_PATIENCE), MOST_PATIENCE))
