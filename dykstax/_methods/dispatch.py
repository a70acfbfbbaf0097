"""Run the method that was asked for, or choose one."""

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import select
from dykstax._base.batching import where_needed
from dykstax._methods.ascent import ascent, default_style
from dykstax._methods.coupled import coupled
from dykstax._methods.driver import Stepper, drive
from dykstax._methods.hessian import choose_factoring
from dykstax._methods.iterate import WILDEST, Goal, Run
from dykstax._methods.newton import newton
from dykstax._methods.options import Dykstra, Method, Newton
from dykstax._methods.quasi_newton import has_smooth_dual, quasi_newton
from dykstax._methods.reflections import patience_of
from dykstax._methods.schedule import Units, paper_style
from dykstax._plan.plan import Plan


def stepper_for(
    method: Dykstra | Newton, units: Units, plan: Plan, goal: Goal, run: Run
) -> Stepper:
    if isinstance(method, Newton):
        return newton(plan, goal, run)
    return ascent(plan, goal, run, paper_style(method, units))


def run_method(
    method: Method, units: Units, plan: Plan, goal: Goal, run: Run, hard: Array | None = None
) -> tuple[Run, Array]:
    """The end of the run, and whether it took Newton steps. ``hard`` skips the first sweeps."""
    if method is None:
        return _automatic(plan, goal, run, hard)
    run = drive(stepper_for(method, units, plan, goal, run), goal, run.sweeps)
    if isinstance(method, Dykstra) and paper_style(method, units).keep:
        run = _confirmed(method, units, plan, goal, run)
    return run, jnp.asarray(isinstance(method, Newton))


def _confirmed(method: Dykstra, units: Units, plan: Plan, goal: Goal, run: Run) -> Run:
    """Sweep on from folded multipliers, which are normals only if the kept halfspace was tight."""
    style = paper_style(method, units)._replace(keep=False, dual_bound=None)
    limit = jnp.where(run.iterate.error <= goal.tol, goal.max_sweeps, 0)
    rest = goal._replace(max_sweeps=limit)
    return drive(ascent(plan, rest, run, style), rest, run.sweeps)


def _automatic(plan: Plan, goal: Goal, run: Run, hard: Array | None) -> tuple[Run, Array]:
    factoring, size = choose_factoring(plan), plan.centre.size
    # About what a run of Newton steps costs, in sweeps.
    patience = 200 if plan.costly else max(500, min(size, 1000)) if factoring.exists else 2000
    first = goal if hard is None else goal._replace(max_sweeps=jnp.where(hard, 0, goal.max_sweeps))
    if plan.coupling is not None:
        swept = coupled(
            plan,
            first,
            run,
            plan.coupling,
            patience if plan.costly else patience_of(plan.coupling, size),
        )
    elif has_smooth_dual(plan):
        swept = drive(quasi_newton(plan, first, run), first, run.sweeps, patience)
    else:
        swept = drive(ascent(plan, first, run, default_style(plan)), first, run.sweeps, patience)
    swept = swept if hard is None else select(hard, run, swept)

    def finish() -> Run:
        # Multipliers that have run off would bury Newton's steps in their rounding.
        wild = swept.iterate.pull > WILDEST * swept.iterate.size
        begin = select(wild, run._replace(sweeps=swept.sweeps), swept)
        end = drive(newton(plan, goal, begin), goal, begin.sweeps)
        no_better = ~(end.iterate.error <= swept.iterate.error) & ~end.proof.found
        return end._replace(iterate=select(no_better, swept.iterate, end.iterate))

    needed = swept.unfinished(goal)
    return where_needed(needed, finish, swept, size**2 if factoring.dense else 16 * size), needed
