"""Which method the automatic one starts with. It goes by shapes and types alone."""

import enum

from dykstax._kkt.dense import DenseMatrices
from dykstax._kkt.sparse import SparseMatrices
from dykstax._plan.problem import Problem
from dykstax._plan.program import Outline
from dykstax._plan.smooth import is_entrywise, working_set_size
from dykstax._plan.standard_form import Arrangement

# Beyond these a dense active-set method costs more than sweeps and Newton steps do.
MOST_VARIABLES = 512
MOST_ROWS = 2048
MOST_NEWTON_VARIABLES = 256  # beyond this, twenty factorizations cost more than the quick steps
# Steps grow with the active rows and sweeps do not, so a large projection is swept first.
FEW_ROWS = 32
CROWDED = 1.25  # inequalities for each free dimension: sweeps crawl when there are more
MOST_CROWDED_VARIABLES = 64
FEWEST_SPARSE_VARIABLES = 128  # up to here exact SHQP is quicker, even on a sparse program
MOST_DENSE_SIDE = 4096  # of a dense factor, which then takes a second
MOST_FEW_ROWS = 256  # a dense factor of this side costs about as much as the products around it
MOST_WORK_PER_ENTRY = 1000  # in a sparse factor; beyond it quick steps are worth a try


class Start(enum.Enum):
    WORKING_SETS = enum.auto()
    EXACT_SHQP = enum.auto()
    INTERIOR_POINT = enum.auto()
    NEWTON = enum.auto()
    GRADIENT_STEPS = enum.auto()
    SWEEPS = enum.auto()


def choose(problem: Problem, outline: Outline | None, anchored: bool) -> Start:
    """The first row that holds decides."""
    traits = [part.atom._traits for part in problem.parts]
    losses = [p for p in problem.parts if p.atom._traits.differentiable and not is_entrywise(p)]
    # With the distance to x0 in it, the dual of a loss is as easy to sweep as the loss to descend.
    primal = not anchored or any(own.opaque for own in traits)
    if working_set_size(problem.parts) > 0:
        return Start.WORKING_SETS
    if outline is not None and _starts_inside(outline):
        return Start.INTERIOR_POINT
    if outline is not None and _starts_exactly(outline):
        return Start.INTERIOR_POINT if outline.objective.is_linear else Start.EXACT_SHQP
    if primal and problem.centre.size <= MOST_NEWTON_VARIABLES:
        return Start.INTERIOR_POINT if outline and suits_interior_point(outline) else Start.NEWTON
    return Start.GRADIENT_STEPS if primal and losses else Start.SWEEPS


def _is_small(outline: Outline) -> bool:
    return 0 < outline.problem.centre.size <= MOST_VARIABLES and outline.height <= MOST_ROWS


def suits_interior_point(outline: Outline) -> bool:
    """Whether it has a factor. Without a stored matrix, products are too cheap for one to pay."""
    if _is_small(outline) or not outline.problem.centre.size:
        return _is_small(outline)
    arrangement = Arrangement(outline.program())
    if not all(own.stored_entries or own.is_selection for own in arrangement.row_maps):
        return False
    if arrangement.back_end is DenseMatrices:
        return 0 < arrangement.dense_side <= MOST_DENSE_SIDE
    return arrangement.back_end is SparseMatrices


def _starts_inside(outline: Outline) -> bool:
    """Whether there are stored rows to meet, and a factor that costs only a few products."""
    stored = sum(part.map.stored_entries for part in outline.row_parts)
    if not stored or outline.problem.centre.size <= FEWEST_SPARSE_VARIABLES:
        return False
    arrangement = Arrangement(outline.program())
    if arrangement.back_end is SparseMatrices:
        is_cheap = arrangement.work <= MOST_WORK_PER_ENTRY * (stored + arrangement.width)
        return suits_interior_point(outline) and (is_cheap or outline.objective.is_linear)
    few_rows = arrangement.back_end is DenseMatrices and arrangement.dense_side <= MOST_FEW_ROWS
    return few_rows and not outline.anchored and not _is_small(outline)


def _starts_exactly(outline: Outline) -> bool:
    """Whether exact SHQP takes the whole problem, and not just what sweeps leave."""
    if not _is_small(outline):
        return False
    if not outline.anchored or not outline.objective.is_diagonal:
        return True
    stored = [part for part in outline.row_parts if part.map.stored_entries]
    rows = sum(part.map.out_size for part in stored)
    equalities = sum(part.map.out_size for part in stored if part.atom._traits.point)
    size = outline.problem.centre.size
    crowded = rows - equalities >= CROWDED * (size - equalities)
    return outline.height <= FEW_ROWS or (crowded and size <= MOST_CROWDED_VARIABLES)
