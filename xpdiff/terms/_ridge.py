"""Terms with a diagonal Hessian."""

from typing import Any, ClassVar

from xpdiff._base.arrays import Array, Arrays, Shape
from xpdiff._base.objective import Linearisation, Objective
from xpdiff.terms._param import Argument, GroupMap, Groups, take_argument, take_weight
from xpdiff.terms._penalty import Penalty
from xpdiff.terms._term import Binding, Term


class Ridge(Penalty):
    """½ Σ weight · x².

    Args:
        weight: One number, one a feature, one a group or one an entry of x; or a `Param`.
        groups: A label for each feature. `weight[g]` then belongs to the g-th smallest label.
    """

    _described: ClassVar = {"weight": "_weight", "groups": "_groups"}

    def __init__(self, weight: Any, *, groups: Any = None) -> None:
        self._weight: Argument = take_weight("weight", weight)
        self._groups = None if groups is None else Groups(groups)

    def _penalise(self, binding: Binding) -> Objective:
        return _RidgeObjective(self, binding)


class _RidgeObjective(Objective):
    is_diagonal = True

    def __init__(self, term: Ridge, binding: Binding) -> None:
        super().__init__(binding.space, binding.shape)
        groups = GroupMap(self.space, term._groups, self.shape) if term._groups else None
        self.weight, self.convexity = binding.weight(term._weight, self.shape, groups)
        self.varies = self.weight.name is not None

    def at(self, x: Array) -> Linearisation:
        return _RidgePoint(self, x)

    def bounds(self) -> tuple[float, float]:
        return self.convexity, float(self.space.xp.max(self.weight.value))


class _RidgePoint(Linearisation):
    objective: _RidgeObjective

    def value(self) -> Array:
        return 0.5 * self.objective.space.xp.sum(self.gradient() * self.x)

    def gradient(self) -> Array:
        return self.objective.weight.value * self.x

    def hvp(self, v: Array) -> Array:
        return self.objective.weight.value * v

    def mixed(self, du: Arrays) -> Array:
        return self.objective.weight.tangent(du) * self.x

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.objective.weight.cotangent(v * self.x)

    def grad_u(self) -> Arrays:
        return self.mixed_transpose(0.5 * self.x[None, ...])

    def diagonal(self) -> Array:
        return self.hvp(self.objective.space.ones(self.objective.shape))


class Distance(Term):
    """½ ‖x − target‖².

    Args:
        target: One number or an array of x's shape; or a `Param`.
    """

    _described: ClassVar = {"target": "_target"}

    def __init__(self, target: Any) -> None:
        self._target = take_argument("target", target)

    def _shape(self, binding: Binding) -> Shape:
        return tuple(binding.array(self._target).shape)

    def _bind(self, binding: Binding) -> Objective:
        return _DistanceObjective(self, binding)


class _DistanceObjective(Objective):
    convexity = 1.0
    is_diagonal = True

    def __init__(self, term: Distance, binding: Binding) -> None:
        super().__init__(binding.space, binding.shape)
        self.target = binding.target(term._target, self.shape)
        self.varies = self.target.name is not None

    def at(self, x: Array) -> Linearisation:
        return _DistancePoint(self, x)

    def bounds(self) -> tuple[float, float]:
        return 1.0, 1.0


class _DistancePoint(Linearisation):
    objective: _DistanceObjective

    def value(self) -> Array:
        return 0.5 * self.objective.space.xp.sum(self.grad * self.grad)

    def gradient(self) -> Array:
        return self.x - self.objective.target.value

    def hvp(self, v: Array) -> Array:
        return v

    def mixed(self, du: Arrays) -> Array:
        return self.objective.space.zeros(self.objective.shape) - self.objective.target.tangent(du)

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.objective.target.cotangent(-v)

    def grad_u(self) -> Arrays:
        return self.mixed_transpose(self.grad[None, ...])

    def diagonal(self) -> Array:
        return self.objective.space.ones(self.objective.shape)
