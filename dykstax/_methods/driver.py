"""The loop that every method runs in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import select
from dykstax._base.control import batch_max, loop
from dykstax._methods import progress
from dykstax._methods.iterate import Goal, Iterate, Proof, Run

FIRST_REVIEW = 64  # sweeps before the pace is judged; it is judged again each time they double


class Reading(NamedTuple):
    """What the driver needs to know of a state."""

    error: Array
    halt: Any = False


class Stepper(NamedTuple):
    """A method, as the driver sees it."""

    start: Any
    advance: Callable[[Any, Array, Array], tuple[Any, Reading]]  # state, sweeps to do, sweeps done
    result: Callable[[Any], tuple[Iterate, Proof]]
    stride: int = 1  # sweeps between two tests
    opening: int | None = None  # the first stride, if it differs


class _Loop(NamedTuple):
    clock: Array  # shared by a batch
    review: Array  # likewise
    state: Any
    sweeps: Array
    best: Array  # the least error so far
    reviewed: Array  # and at the last review
    active: Array


def drive(stepper: Stepper, goal: Goal, spent: Array, patience: int | None = None) -> Run:
    """Advance until the goal is met or out of reach; a NaN ends the run at once.

    With ``patience``, stop early if at the present pace the goal is more than so many sweeps away.
    A batch keeps one clock, so that inner loops need no masks, and freezes finished members.
    """

    def body(now: _Loop) -> _Loop:
        # One sweep may be all that a feasible x0 or a warm start needs.
        count = jnp.where(now.clock == 1, stepper.opening or stepper.stride, stepper.stride)
        count = jnp.where(now.clock == 0, 1, count)
        shortfall = jnp.where(now.active, count - (goal.max_sweeps - now.sweeps), 0)
        count -= batch_max(jnp.maximum(shortfall, 0))
        state, reading = stepper.advance(now.state, count, now.clock)
        clock, sweeps = now.clock + count, now.sweeps + jnp.where(now.active, count, 0)
        active = now.active & (reading.error > goal.tol) & (sweeps < goal.max_sweeps)
        active &= ~jnp.asarray(reading.halt)
        best, due = jnp.minimum(now.best, reading.error), clock >= now.review
        if patience is not None:
            gained, missing = jnp.log(now.reviewed / best), jnp.log(best / goal.tol)
            slow = (missing * (clock // 2) > gained * patience) | (clock >= 4 * patience)
            active &= ~(due & slow)
        if goal.progress:
            progress.report(sweeps, jnp.where(now.active, reading.error, 0))
        review, reviewed = select(due, (2 * now.review, best), (now.review, now.reviewed))
        state = select(now.active, state, now.state)
        return _Loop(clock, review, state, sweeps, best, reviewed, active)

    far = jnp.full_like(goal.tol, jnp.inf)
    clock, review = jnp.int32(0), jnp.int32(FIRST_REVIEW // 2)
    start = _Loop(clock, review, stepper.start, spent, far, far, spent < goal.max_sweeps)
    end = loop(lambda now: batch_max(now.active), body, start)
    iterate, proof = stepper.result(end.state)
    return Run(iterate, end.sweeps, proof)
