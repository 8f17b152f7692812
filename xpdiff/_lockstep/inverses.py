"""How a run in lockstep solves with its Hessians: chosen once, from their structure and size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from xpdiff._core import policy
from xpdiff._core.arrays import Array, Map
from xpdiff._linalg.curvature import Covariance
from xpdiff._linalg.domain import Domain
from xpdiff._linalg.factors import estimate_diagonal, positive
from xpdiff._linalg.inverse import Method
from xpdiff._linalg.jacobian import Diagonal, Jacobian, Opaque, Sandwich, Sum, flatten
from xpdiff._linalg.matrix import PerClass, PerTarget
from xpdiff._linalg.sketch import row_stride, samples_rows
from xpdiff._linalg.stacked import Stacked
from xpdiff._lockstep.cg import Solved, conjugate_gradients
from xpdiff._lockstep.factors import Root, definite_root, inverse_root
from xpdiff._lockstep.lanes import Lanes


@dataclass(frozen=True)
class Inverse:
    """H⁻¹ near one point.

    Attributes:
        solve: Maps a Hessian nearby, right-hand sides and the reduction wanted to the solutions.
        condition: That of H, if it was asked to be careful; not finite unless H is definite.
    """

    solve: Callable[[Jacobian, Array, Array], Solved]
    condition: Array


# Maps a Hessian, and whether results will be judged by it, to its inverse.
Inverter: TypeAlias = Callable[[Jacobian, bool], Inverse]


def choose(lanes: Lanes, sample: Jacobian, method: Method, given: Map | None) -> Inverter:
    """`sample` is the Hessian at any point, and `given` is the user's preconditioner."""
    if given:
        return partial(_iterative, lanes, lambda hessian: (given, lanes.zero), None)
    size, model = sample.domain.size, _LinearModel.of(sample)
    if method == "auto" and model and model.is_wide:
        return _RowSpace(lanes, model)
    if method == "direct" or (method == "auto" and size <= policy.ALWAYS_DIRECT_SIZE):
        return partial(_direct, lanes)
    if method == "auto" and model and model.has_one_small_block:
        return partial(_by_column, lanes)
    # Estimating a diagonal costs many products, so the first estimate serves throughout.
    opaque = [(c, part) for c, part in flatten(sample) if isinstance(part, Opaque)]
    estimate = estimate_diagonal(sample.domain, Sum(sample.domain, opaque).apply) if opaque else 0.0
    is_tall = model and samples_rows(model.A.samples, model.A.columns) and not model.others
    # Against one product a problem, a matrix for each would cost too much.
    is_worth_it = is_tall and model and model.A.columns <= policy.MOST_STACKED_COLUMNS
    jacobi = partial(_jacobi, lanes, estimate)
    return partial(_iterative, lanes, partial(_sampled, lanes) if is_worth_it else jacobi, jacobi)


@dataclass(frozen=True)
class _LinearModel:
    """A Hessian as factor · KᵀWK for a dense matrix A, plus diag(rest), plus any others."""

    domain: Domain
    factor: float
    lead: Sandwich
    A: Stacked
    diagonals: list[tuple[float, Jacobian]]
    others: int

    @staticmethod
    def of(hessian: Jacobian) -> "_LinearModel | None":
        parts = flatten(hessian)
        diagonals = [(c, part) for c, part in parts if isinstance(part, Diagonal)]
        for factor, part in parts:
            if isinstance(part, Sandwich):
                A = part.K.matrix if isinstance(part.K, PerClass | PerTarget) else part.K
                if isinstance(A, Stacked):
                    others = len(parts) - len(diagonals) - 1
                    return _LinearModel(hessian.domain, factor, part, A, [*diagonals], others)
        return None

    @property
    def rest(self) -> Array:
        """One number a feature, relative to `factor`; the mean over x's columns, if it has any."""
        rest = Sum(self.domain, self.diagonals).diagonal() / self.factor
        return self.domain.space.xp.mean(rest, axis=-1) if self.domain.shape[1:] else rest

    @property
    def is_uniform(self) -> bool:
        """Whether only diagonals join the lead, and those treat all columns of x alike."""
        shapes = (part.entries.shape for _, part in self.diagonals if isinstance(part, Diagonal))
        is_alike = not self.domain.shape[1:] or all(s[-1:] in ((), (1,)) for s in shapes)
        return is_alike and not self.others

    @property
    def is_wide(self) -> bool:
        is_few = (
            2 * self.A.samples <= self.A.columns and self.A.samples <= policy.MOST_STACKED_COLUMNS
        )
        return is_few and self.is_uniform and bool(self.diagonals)

    @property
    def has_one_small_block(self) -> bool:
        """Whether the Hessian is one small matrix, repeated for each column of x."""
        is_shared = isinstance(self.lead.K, PerTarget) and self.lead.W.weights.shape[-1] == 1
        return is_shared and self.is_uniform and self.A.columns <= policy.MOST_STACKED_COLUMNS

    def block(self, stride: int) -> Array:
        """The matrix over the features; the mean one, if it differs from column to column."""
        space, W, xp = self.domain.space, self.lead.W, self.domain.space.xp
        weights = W.weights
        if isinstance(W, Covariance):
            weights = xp.sum(W.variances(), axis=-2) / (self.domain.shape[1] - 1)
        elif self.domain.shape[1:]:
            weights = xp.mean(weights, axis=-1)
        rest = space.eye(self.A.columns) * self.rest[..., None, :]
        return self.factor * (self.A.sampled_gram(weights, stride) + rest)

    def on_features(self, matrix: Array, v: Array) -> Array:
        """Each problem's `matrix` times v, along the features."""
        return matrix @ v if self.domain.shape[1:] else (matrix @ v[..., None])[..., 0]


def _root(lanes: Lanes, matrix: Array, careful: bool) -> Root:
    return inverse_root(lanes, matrix, lanes.zero) if careful else definite_root(lanes, matrix)


def _exact(root: Root, apply: Map) -> Inverse:
    return Inverse(lambda _, rhs, __: Solved(apply(rhs), root.condition), root.condition)


def _direct(lanes: Lanes, hessian: Jacobian, careful: bool) -> Inverse:
    xp, root = lanes.xp, _root(lanes, hessian.dense(), careful)

    def apply(v: Array) -> Array:
        rows = xp.reshape(v, (v.shape[0], *lanes.batch, 1, -1))
        return xp.reshape(rows @ root.matrix.mT @ root.matrix, v.shape)

    return _exact(root, apply)


def _block_inverse(model: _LinearModel, root: Root, v: Array) -> Array:
    return model.on_features(root.matrix.mT, model.on_features(root.matrix, v))


def _by_column(lanes: Lanes, hessian: Jacobian, careful: bool) -> Inverse:
    model = _LinearModel.of(hessian)
    assert model is not None
    root = _root(lanes, model.block(1), careful)
    return _exact(root, partial(_block_inverse, model, root))


def _sampled(lanes: Lanes, hessian: Jacobian) -> tuple[Map, Array]:
    """A preconditioner from a share of the rows, and a proven floor under the spectrum of M H."""
    model = _LinearModel.of(hessian)
    assert model is not None
    root = definite_root(lanes, model.block(row_stride(model.A.samples, model.A.columns)))
    return partial(_block_inverse, model, root), lanes.zero


def _jacobi(lanes: Lanes, estimate: Array, hessian: Jacobian) -> tuple[Map, Array]:
    domain, parts = hessian.domain, flatten(hessian)
    known = Sum(domain, [(c, part) for c, part in parts if not isinstance(part, Opaque)])
    inverse = 1 / positive(known.diagonal() + estimate + domain.zeros(), domain.axes)
    least = Sum(domain, [(c, part) for c, part in parts if part.is_diagonal]).diagonal()
    floor = lanes.least((least * inverse)[None, ...]) if hessian.is_convex else lanes.zero
    return lambda v: inverse * v, floor


Preconditioning: TypeAlias = Callable[[Jacobian], tuple[Map, Array]]


def _iterative(
    lanes: Lanes,
    build: Preconditioning,
    jacobi: Preconditioning | None,
    hessian: Jacobian,
    careful: bool,
) -> Inverse:
    domain, xp = hessian.domain, lanes.xp
    precondition, floor = build(hessian)
    least, most = policy.CG_BUDGET
    budget = max(least, min(policy.CG_STEPS_PER_UNKNOWN * domain.size, most))
    run = partial(conjugate_gradients, lanes, most_steps=budget)
    condition = None
    if careful:
        condition, is_bounded = 1 / floor, floor > policy.PROVEN_FLOOR**2
        if not lanes.is_everywhere(is_bounded):
            # A random right-hand side excites the weak directions that the real ones may not.
            scaling = precondition if build is jacobi or not jacobi else jacobi(hessian)[0]
            probe = domain.noise() / (xp.sqrt(scaling(1 + 0 * domain.noise())) if jacobi else 1.0)
            goal = lanes.choose(is_bounded, 1.0, policy.PROBE_REDUCTION / math.sqrt(domain.size))
            found = run(hessian.apply, precondition, probe, goal).condition
            condition = lanes.choose(is_bounded, condition, found)

    def solve(near: Jacobian, rhs: Array, reduction: Array) -> Solved:
        return run(near.apply, precondition, rhs, reduction, known_condition=condition)

    return Inverse(solve, lanes.zero if condition is None else condition)


class _RowSpace:
    """For wide data. With A scaled by the penalty as L Q, for orthonormal rows Q, the Hessian is
    the identity off those rows, and on them that of a square model with the matrix L.
    """

    def __init__(self, lanes: Lanes, model: _LinearModel) -> None:
        space, xp, rest, A = lanes.space, lanes.xp, model.rest, model.A.entries()
        self._lanes, self._model, is_free = lanes, model, rest == 0
        self._is_definite = ~lanes.none
        if not lanes.is_everywhere(~is_free):
            # A little penalty stands in for none. More than one such feature may be a flat pair.
            filler = space.eps**0.25 * xp.sum(A * A, axis=-2)
            rest = xp.where(is_free, filler + rest, rest)
            most = 0 if isinstance(model.lead.K, PerClass) else 1
            self._is_definite = xp.sum(space.asarray(is_free), axis=-1) <= most
        scale = 1 / xp.sqrt(rest)
        self._scale = scale[..., None] if model.domain.shape[1:] else scale
        self._rows = A * scale[..., None, :]
        gram = self._rows @ self._rows.mT
        # Rows may repeat, or be all zeros.
        jitter = 10 * A.shape[-2] * space.eps
        self._whitener = inverse_root(lanes, gram, lanes.zero + jitter).matrix[0, ...]
        self._square = Stacked(space, gram @ self._whitener.mT)
        self._domain = Domain(space, (A.shape[-2], *model.domain.shape[1:]))
        self._inner = choose(lanes, self._on_rows(model), "auto", None)

    def _on_rows(self, model: _LinearModel) -> Jacobian:
        K, domain = model.lead.K, self._domain
        square = type(K)(self._square, K.shape[1]) if isinstance(K, PerClass | PerTarget) else None
        lead = Sandwich(domain, square or self._square, model.lead.W)
        return Sum(domain, [(1.0, lead), (1.0, Diagonal(domain, domain.space.ones(())))])

    def __call__(self, hessian: Jacobian, careful: bool) -> Inverse:
        lanes, model = self._lanes, _LinearModel.of(hessian)
        assert model is not None
        inner, times = self._inner(self._on_rows(model), careful), model.on_features

        def solve(near: Jacobian, rhs: Array, reduction: Array) -> Solved:
            nearby = _LinearModel.of(near)
            assert nearby is not None
            scaled = self._scale * rhs
            along = times(self._whitener, times(self._rows, scaled))
            found = inner.solve(self._on_rows(nearby), along, reduction)
            w = scaled + times(self._rows.mT, times(self._whitener.mT, found.w - along))
            return found._replace(w=w * (self._scale / model.factor))

        return Inverse(solve, lanes.choose(self._is_definite, inner.condition, math.inf))
