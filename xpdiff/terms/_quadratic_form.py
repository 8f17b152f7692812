"""The objective of a quadratic or a linear program."""

from numbers import Real
from typing import Any, ClassVar

from xpdiff._core.arrays import Array, Arrays, Shape, add_by_name, namespace
from xpdiff._core.errors import InputError
from xpdiff._core.inputs import Input
from xpdiff._core.kinds import is_operator
from xpdiff._core.lazy import lazy
from xpdiff._linalg.jacobian import Diagonal, Jacobian
from xpdiff._linalg.operator import Operator, reshape
from xpdiff._linalg.symmetric import Symmetric, symmetric_product
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import Coefficient, Entries, Pairs
from xpdiff._problem.equation import Linearisation, Objective
from xpdiff._problem.param import Param
from xpdiff.terms._data import OnAllOfX, take_vector


class QuadraticForm(OnAllOfX):
    """½ xᵀQx + qᵀx, with x flattened in row-major order. Only Q's symmetric part counts.

    Args:
        Q: A square matrix in any form that a data matrix may take; or a `Param`. None, or 0, makes
            a linear cost. If Q is indefinite, the result is a local minimiser.
        q: One number, or one an entry of x; or a `Param`.
    """

    _described: ClassVar = {"matrix": "_matrix", "linear": "_linear"}
    _has_weight = False

    def __init__(self, Q: Any, q: Any = 0.0) -> None:
        if not (Q is None or (isinstance(Q, Real) and Q == 0)):
            self._take_matrix("Q", Q)
        self._linear = take_vector("q", q)

    def _fallback_shape(self, binding: Binding) -> Shape | None:
        return binding.shape_of(self._linear) or (self._matrix and super()._fallback_shape(binding))

    @property
    def _is_traceable(self) -> bool:
        return self._matrix is not None and super()._is_traceable

    def _is_linear(self, binding: Binding) -> bool:
        if isinstance(self._matrix, Param):
            return not bool(binding.space.xp.any(binding.array(self._matrix) != 0))
        if not isinstance(self._matrix, Input) or is_operator(self._matrix.array):
            return self._matrix is None
        return not bool(namespace(entries := self._matrix.entries).any(entries != 0))

    def _moves(self, binding: Binding) -> bool:
        return isinstance(self._linear, Param) and self._linear.name in binding.wanted

    def _bind(self, binding: Binding) -> Objective:
        given, size = binding.shape_of(self._linear), binding.domain.size
        q = binding.target(self._linear, (size,) if given == (size,) else binding.shape)
        if self._matrix is None:
            return _Form(binding, Diagonal(binding.domain, binding.space.zeros(())), q)
        Q, entries = self._bind_matrix(binding, may_skip_intercept=False)
        if Q.rows_size != size:
            raise InputError(f"Q must be square, but it has {Q.rows_size} rows and {size} columns.")
        is_dense = isinstance(self._matrix, Param) or getattr(self._matrix, "is_dense", False)
        hessian = Symmetric(binding.domain, Q, binding.array(self._matrix) if is_dense else None)
        return _Form(binding, hessian, q, (Q, entries) if entries else None)


class _Form(Objective):
    is_quadratic = True

    def __init__(
        self,
        binding: Binding,
        hessian: Jacobian,
        q: Coefficient,
        moving: tuple[Operator, Entries] | None = None,
    ) -> None:
        super().__init__(binding.domain)
        self.hessian, self.q, self.moving, self.varies = (
            hessian,
            q,
            moving,
            q.varies or bool(moving),
        )
        self._is_flat = q.rank < len(self.shape)
        if hessian.is_diagonal:
            self.convexity = self.penalty_floor = 0.0

    def at(self, x: Array) -> Linearisation:
        return _Point(self, x)

    def like_x(self, q: Array) -> Array:
        return reshape(self.space, q, (1,), self.shape) if self._is_flat else q

    def by_Q(self, du: Arrays, v: Array) -> Array:
        return symmetric_product(self.moving[1].tangent(du), v) if self.moving else 0.0

    def pull(self, pairs: Pairs, q_bar: Array | None) -> Arrays:
        """The gradient in u of Σ aᵀ Q b over the pairs (a, b), plus ⟨q_bar, q⟩."""
        total: Arrays = {}
        if self.q.varies and q_bar is not None:
            total = self.q.cotangent(
                reshape(self.space, q_bar, self.shape, (-1,)) if self._is_flat else q_bar
            )
        if self.moving:
            Q, entries = self.moving
            both = [pair for a, b in pairs for pair in ((a / 2, b), (b / 2, a))]
            halves = [(reshape(self.space, a, Q.shape, Q.rows), b) for a, b in both]
            total = add_by_name(total, entries.pull(halves))
        return total


class _Point(Linearisation):
    equation: _Form

    @lazy
    def _curved(self) -> Array:
        return self.equation.hessian.apply(self.x[None, ...])[0, ...]

    @lazy
    def residual(self) -> Array:
        return self._curved + self.equation.like_x(self.equation.q.value)

    @lazy
    def jacobian(self) -> Jacobian:
        return self.equation.hessian

    def value(self) -> Array:
        return self.equation.domain.total(self.x * (self.residual - self._curved / 2))

    def mixed(self, du: Arrays) -> Array:
        f = self.equation
        moved = f.like_x(f.q.tangent(du)) if f.q.varies else 0.0
        return f.domain.zeros() + moved + f.by_Q(du, self.x)

    def mixed_transpose(self, v: Array) -> Arrays:
        return self.equation.pull([(v, self.x)], v)

    def grad_u(self) -> Arrays:
        x = self.x[None, ...]
        return self.equation.pull([(x / 2, x)], x)

    def bend(self, w: Array, dx: Array, du: Arrays) -> tuple[Array, Arrays]:
        return 0 * dx + self.equation.by_Q(du, w), self.equation.pull([(w, dx)], None)

    def bend_grad_u(self, dx: Array, du: Arrays) -> Arrays:
        return self.mixed_transpose(dx)
