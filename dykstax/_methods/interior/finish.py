"""The exact finish: solve on the rows that look active, and judge the point as an answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, total
from dykstax._faces import segments as graph
from dykstax._kkt.lanewise import largest_of, reduced
from dykstax._kkt.matrices import Pair
from dykstax._kkt.system import LOOSE
from dykstax._methods.interior.setting import Setting

MOST_PLAIN_STEPS, MOST_KRYLOV_STEPS = 6, 200
FINEST, MARGIN = 1e-17, 1e-4  # a refined residual: the least, and a share of the data's rounding
BLURRED = 0.03
SUM_ROUNDINGS = 16  # of float64, in a sum of forces


class Candidate(NamedTuple):
    """A point whose multipliers belong to its segments, so that complementarity is exact."""

    point: Pair
    segments: Array
    error: Array
    blurred: Array  # whether the rounding of P could change much of the objective


class Verdict(NamedTuple):
    candidate: Candidate
    residual: Pair  # of the system on its face
    sizes: Pair
    following: Array  # the segments that a step of the primal-dual active-set method goes to


def exactness(setting: Setting) -> Array:
    """The error that passes for rounding. Narrow angles magnify it, so it is well below ``tol``."""
    return jnp.maximum(jnp.minimum(setting.tol / 1000, 1e-11), 4 * setting.rounding)


def judge(setting: Setting, point: Pair, segments: Array) -> Verdict:
    """Each row and each force is measured against its own summands, and so is the duality gap.

    What is no larger than the rounding of the largest ones counts as exact.
    """
    (system, slope, bounds, compliance), level = setting.form, exactness(setting)
    active, ends = graph.is_active(bounds, segments), graph.bound_at(bounds, segments)
    x, y = kept = point._replace(y=graph.admissible(bounds, segments, point.y))
    (bending, force, image), summands = system.products(kept), system.magnitudes(kept)
    image -= compliance * y
    gradient, violations = slope + bending + force, graph.violations(bounds, segments, image)

    springs = jnp.where(active, divide(jnp.abs(image), compliance), 0)
    pulls = largest_of(jnp.maximum(jnp.abs(bending), jnp.abs(slope)), springs)
    pull, *peaks = reduced(peaks=[pulls, *setting.extents(kept, bending)])
    pull, sizes = jnp.maximum(pull, setting.floor.y), setting.sizes(Pair(*peaks))
    own, terms = jnp.abs(slope) + summands.bending, summands.image + jnp.abs(ends)
    lost, noise = setting.rounding / level, SUM_ROUNDINGS * epsilon(x)
    # Far from the objective's minimizer, a force that is slight beside the others still moves x.
    moving = jnp.where(system.diagonal > 0, jnp.minimum(system.diagonal * sizes.x, pull), pull)
    rows, forces = terms + lost * sizes.x, jnp.minimum(own + summands.force, moving) + lost * pull

    # Forces that cancel each other may be of any size, so what their rounding excuses has a limit.
    blur = noise * (summands.force + sizes.y) + setting.rounding * own
    blur = jnp.minimum(blur, setting.most_blur * pull)
    imbalances = jnp.maximum(jnp.abs(gradient) - blur, 0)
    misses = jnp.maximum(violations - noise * (terms + sizes.x), 0)
    paid = springs * compliance + (0 if bounds.most is None else jnp.where(active, 0, rows))
    *gaps, work, penalties, imbalance, violation = reduced(
        sums=[jnp.abs(x) * imbalances, jnp.abs(y) * misses, jnp.abs(x) * own, jnp.abs(y) * paid],
        peaks=[imbalances / forces, violations / rows],
    )
    possible, curved, linear = reduced(sums=[jnp.abs(x) * summands.bending, x * bending, x * slope])
    objective = jnp.abs(curved) + jnp.abs(linear) + setting.guess.x * setting.guess.y
    blurred = setting.rounding * possible > BLURRED * objective
    gap = total(gaps) / (work + penalties + lost * sizes.x * pull)
    error = jnp.maximum(jnp.maximum(imbalance, violation), gap)
    error = jnp.where(jnp.isnan(error + gap), jnp.inf, error)

    levels, (low, high) = jnp.where(active, point.y, image), graph.level_range(bounds, segments)
    slack = jnp.where(active, setting.rounding * pull, level * rows)
    sign = 1.0 * (levels > high + slack) - (levels < low - slack)
    following = jnp.where(sign == 0, segments, graph.neighbour(bounds, segments, sign))
    residual = Pair(-gradient, jnp.where(active, ends - image, 0))
    return Verdict(Candidate(kept, segments, error, blurred), residual, sizes, following)


def on_face(
    setting: Setting, verdict: Verdict, wanted: Array, boost: Array, careful: Array
) -> Pair:
    """The minimizer on the candidate's face. If there are several, one near the candidate."""
    form, (point, segments, *_) = setting.form, verdict.candidate
    active = graph.is_active(form.bounds, segments)
    regularization = setting.regularization(verdict.sizes, boost, careful)
    factored = form.system.factor(jnp.where(active, form.compliance, LOOSE), regularization)
    most = jnp.where(wanted, jnp.where(careful, MOST_KRYLOV_STEPS, MOST_PLAIN_STEPS), 0)
    target = jnp.where(careful, FINEST, max(MARGIN * setting.rounding, FINEST))
    move = factored.refined(verdict.residual, verdict.sizes, target, most, careful).solution
    return Pair(point.x + move.x, jnp.where(active, point.y + move.y, point.y))
