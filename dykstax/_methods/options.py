"""The methods that a user can ask for."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from dykstax._base.inputs import as_scalar, is_traced
from dykstax._base.node import Node, static

ORDERS = ("cyclic", "shuffled", "parallel")

Schedule: TypeAlias = tuple[tuple[int, ...], ...]


class Dykstra(Node):
    """Pang's extended Dykstra splitting (Algorithm 2.1), with no Newton steps.

    Each step maximizes the dual ``F(z) = ½‖x0‖² − ½‖x0 − Σ zᵢ‖² − Σ hᵢ*(zᵢ)`` over one block.

    Args:
        order: ``"cyclic"``, ``"shuffled"``, ``"parallel"``, or a schedule: a sequence of blocks of
            term indices. The terms of a block are maximized together.
        shqp: whether each sweep ends with a step over the sets' supporting halfspaces.
        accelerate: whether sweeps start from an extrapolation, which is dropped if it loses.
        dual_bound: the bound M of line 18 on the norm of each set's multiplier ``zᵢ``. A bound
            below the optimal multipliers can slow the dual value down to O(1/n).
        key: a JAX random key for ``"shuffled"``. The default is that of seed 0.

    >>> sets = [dx.Halfspace([0.0, 1.0], 0.0), dx.Halfspace([1.0, 1.0], 0.0)]
    >>> print(dx.project([2.0, 1.0], sets, method=dx.Dykstra(order=[(1,), (0,)])).round(4))
    [ 0.5 -0.5]
    """

    dual_bound: Any
    key: Any
    order: str | Schedule = static()
    shqp: bool = static()
    accelerate: bool = static()
    _bounded: bool = static()

    def __init__(
        self,
        order: str | Sequence[Sequence[int]] = "cyclic",
        shqp: bool = True,
        accelerate: bool = True,
        dual_bound: Any = math.inf,
        key: Any = None,
    ) -> None:
        for name, flag in (("shqp", shqp), ("accelerate", accelerate)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"Dykstra: `{name}` must be True or False, got {flag!r}")
        bound = as_scalar(dual_bound, "Dykstra: `dual_bound`")
        if not is_traced(bound) and not float(bound) >= 0:
            raise ValueError(f"Dykstra: `dual_bound` must not be negative, got {dual_bound}")
        self._set(
            dual_bound=bound,
            key=_checked_key(key),
            order=_checked_order(order),
            shqp=bool(shqp),
            accelerate=bool(accelerate),
            _bounded=is_traced(bound) or math.isfinite(bound),
        )


class Newton(Node):
    """Second-order steps on all blocks at once, from the start.

    A proximal step on the dual minimizes ``½‖x − x0‖² + Σ env(Kᵢ x + yᵢ/σ)`` by semismooth Newton,
    then updates y and raises σ. The automatic method turns to this by itself when sweeps are slow.
    On a problem that `InteriorPoint` can factor, the steps are that method's.

    >>> sets = [dx.Halfspace([0.0, 1.0], 0.0), dx.Halfspace([-0.001, -1.0], -1.0)]
    >>> print(dx.project([0.0, 0.0], sets, method=dx.Newton())[0].round(2))
    1000.0
    """


class InteriorPoint(Node):
    """Primal-dual interior-point steps in float64, whatever the dtype of x, and an exact finish.

    It takes terms that are quadratic, polyhedral or conic, with dense or sparse matrices. The
    automatic method starts with it on cone programs and on large sparse ones, and turns to it when
    quicker steps fail.

    >>> terms = [dx.Linear([-1.0, -2.0]), dx.Halfspace([1.0, 1.0], 1.0), dx.NonNegative()]
    >>> print(dx.minimize(terms, [0.0, 0.0], method=dx.InteriorPoint()).x)
    [0. 1.]
    """


Method: TypeAlias = Dykstra | Newton | InteriorPoint | None


def _checked_key(key: Any) -> Any:
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and len(shape or ()) == 1):
        raise TypeError(f"Dykstra: `key` must be one key such as jax.random.key(0), got {key!r}")
    return key


def _checked_order(order: Any) -> str | Schedule:
    expected = f"Dykstra: `order` must be one of {ORDERS} or a schedule such as [(0,), (1, 2)]"
    if isinstance(order, str):
        if order not in ORDERS:
            raise ValueError(f"{expected}, got {order!r}")
        return order
    try:
        blocks = [[b] if isinstance(b, numbers.Integral) else list(b) for b in order]
    except TypeError:
        raise TypeError(f"{expected}, got {order!r}") from None
    for block in blocks:
        if not all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in block):
            raise TypeError(f"{expected}, got the block {tuple(block)!r}")
        if not block or len(set(block)) < len(block):
            raise ValueError(
                f"Dykstra: the block {tuple(block)} of `order` is empty or repeats a term"
            )
    return tuple(tuple(int(index) for index in block) for block in blocks)


def check_method(method: Any, terms: Sequence[Any]) -> None:
    """Refuse anything but a method, and a schedule that breaks Assumption 2.9(b)."""
    if not isinstance(method, Dykstra | Newton | InteriorPoint | None):
        raise TypeError(
            f"`method` must be None, Dykstra(...), Newton() or InteriorPoint(), got {method!r}"
        )
    if not isinstance(method, Dykstra) or isinstance(method.order, str):
        return
    visited = {index for block in method.order for index in block}
    for index in sorted(visited - set(range(len(terms)))):
        raise ValueError(f"Dykstra: `order` names term {index}, but there are {len(terms)} terms")
    missed = [f"term {i} ({type(t).__name__})" for i, t in enumerate(terms) if i not in visited]
    if missed:
        raise ValueError(f"Dykstra: the schedule `order` never visits {', '.join(missed)}")
