"""What the rules, which make a term out of another, have in common."""

from dykstax._base.layout import Layout
from dykstax._terms.term import Term, Traits


class Rule(Term):
    """By default a rule has the traits of its term, and binds it to the same x."""

    term: Term

    @property
    def _traits(self) -> Traits:
        return self.term._traits

    def _bind(self, layout: Layout) -> Term:
        return super()._bind(layout)._replace(term=self.term._bind(layout))

    def _prepared(self) -> Term:
        return self._replace(term=self.term._prepared())
