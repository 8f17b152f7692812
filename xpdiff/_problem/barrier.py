"""The term that `smoothing=` adds to a problem."""

from typing import ClassVar

from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Objective
from xpdiff._problem.proximal import Split
from xpdiff._problem.sum import Sum
from xpdiff._problem.term import Term


class Barrier(Term):
    """Turns each inequality of the problem into a logarithmic barrier."""

    _described: ClassVar = {"weight": "_smoothing"}
    _is_smooth = _is_traceable = False
    _is_entrywise = True

    def __init__(self, smoothing: float) -> None:
        self._smoothing = smoothing

    def _bind(self, binding: Binding) -> Objective:
        return Sum(binding.domain, [], Split([], self._smoothing))
