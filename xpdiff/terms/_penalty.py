"""What all penalties share."""

from abc import abstractmethod
from dataclasses import replace

from xpdiff._base.combined import SkipIntercept
from xpdiff._base.objective import Objective
from xpdiff.terms._term import Binding, Term


class Penalty(Term):
    """A term that leaves the intercept alone, if the problem has one."""

    @abstractmethod
    def _penalise(self, binding: Binding) -> Objective:
        """Bind the term to the penalised part of x, whose shape is `binding.shape`."""

    def _bind(self, binding: Binding) -> Objective:
        if not binding.intercept:
            return self._penalise(binding)
        features, *rest = binding.shape
        return SkipIntercept(self._penalise(replace(binding, shape=(features - 1, *rest))))
