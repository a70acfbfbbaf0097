"""Several terms as one."""

from collections.abc import Iterable

from dykstax._base.layout import Layout
from dykstax._composite.composite import Composite
from dykstax._terms.boxes import Box
from dykstax._terms.term import Part, Term, Traits, bind, require_term


class Sum(Composite):
    """The term ``Σ terms``: for sets, their intersection. Its prox is a solve.

    Inside another solve it enters as its terms, so nothing is solved twice over.

    >>> print(dx.Sum([dx.L1Norm(1.0), dx.Box(0.0, 1.5)]).prox([2.0, 4.0]).round(4))
    [1.  1.5]
    """

    terms: tuple[Term, ...]

    def __init__(self, terms: Term | Iterable[Term]) -> None:
        listed = terms if isinstance(terms, Iterable) else [terms]
        checked = (require_term(term, self._label(f"terms[{i}]")) for i, term in enumerate(listed))
        self._store(terms=tuple(checked))

    @property
    def _traits(self) -> Traits:
        each = [term._traits for term in self.terms]
        return Traits(
            set=all(traits.set for traits in each),
            finite=bool(each) and all(traits.finite for traits in each),
            affine=all(traits.affine for traits in each),
            costly=True,
        )

    def _bind(self, layout: Layout) -> Term:
        bound = tuple(term._bind(layout) for term in self.terms) or (bind(Box(), layout),)
        return bound[0] if len(bound) == 1 else self._replace(terms=bound)

    def _parts(self, layout: Layout) -> tuple[Part, ...]:
        return tuple(part for term in self.terms for part in term._parts(layout))
