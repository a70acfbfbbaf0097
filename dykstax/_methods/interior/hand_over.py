"""The interior-point method as the finish of a polyhedral problem that other steps left open."""

import jax
import jax.numpy as jnp

from dykstax._base.arithmetic import select
from dykstax._faces import segments as graph
from dykstax._methods.interior.run import interior_point
from dykstax._methods.loop.iterate import Goal, Proof, Run
from dykstax._methods.outcome import Start
from dykstax._plan.plan import Plan
from dykstax._plan.program import Outline
from dykstax._plan.standard_form import Arrangement
from dykstax._solution import Status


def finish_inside(outline: Outline, plan: Plan, goal: Goal, first: Run) -> Run:
    """The multipliers so far say which face is tried first. The plan's are times its strength."""
    program, at, yes = outline.program(), first.iterate, jnp.asarray(True)
    strength = 1 if plan.anchored else plan.strength
    y = outline.to_rows(at.duals, at.x) / strength
    segments = graph.segments_of(graph.effective(program.bounds), y)
    start = Start(at.x.ravel(), y, segments, yes, first.sweeps, goal.max_sweeps, goal.tol)
    end, proofs = interior_point(Arrangement(program), start, yes)

    quadratic, value = program.objective.duals(end.x), program.objective.value(end.x)
    found = at._replace(
        x=end.x.reshape(at.x.shape),
        duals=tuple(strength * own for own in outline.to_parts(end.y, quadratic)),
        violation=end.residual,
        residual=end.residual,
        error=end.residual,
        dual_value=strength * (value + program.penalty(end.x)),
    )
    normals = outline.to_parts(proofs.normals, jax.tree.map(jnp.zeros_like, quadratic))
    ray = None if plan.anchored else proofs.ray.reshape(at.x.shape)
    proof = Proof(end.status == Status.INFEASIBLE, normals, ray)
    return Run(select(end.status == Status.CONVERGED, found, at), end.steps, proof)
