"""How a run in lockstep solves with its Hessians: chosen once, from their structure and size."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from xpdiff._core import policy
from xpdiff._core.arrays import Array, Map
from xpdiff._linalg.circulant import circulant_inverse, is_spectral
from xpdiff._linalg.factors import estimate_diagonal, positive
from xpdiff._linalg.inverse import Method
from xpdiff._linalg.jacobian import Jacobian, Opaque, Sum, flatten
from xpdiff._linalg.matrix import PerClass
from xpdiff._linalg.sketch import row_stride, samples_rows
from xpdiff._lockstep.cg import Solved, conjugate_gradients
from xpdiff._lockstep.factors import Root, definite_root, inverse_root, times_inverse
from xpdiff._lockstep.inverse import Inverse, Inverter
from xpdiff._lockstep.lanes import Lanes
from xpdiff._lockstep.linear_model import LinearModel
from xpdiff._lockstep.row_space import RowSpace


def choose(lanes: Lanes, sample: Jacobian, method: Method, given: Map | None) -> Inverter:
    """`sample` is the Hessian at any point, and `given` is the user's preconditioner."""
    if given:
        return partial(_iterative, lanes, lambda hessian: (given, lanes.zero), None)
    size, model = sample.domain.size, LinearModel.of(sample)
    if method == "auto" and model and model.is_wide:
        return RowSpace(lanes, model, lambda square: choose(lanes, square, "auto", None))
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
    if is_spectral(sample) and not opaque:
        return partial(_iterative, lanes, partial(_circulant, lanes), jacobi)
    return partial(_iterative, lanes, partial(_sampled, lanes) if is_worth_it else jacobi, jacobi)


def _root(lanes: Lanes, matrix: Array, careful: bool) -> Root:
    return inverse_root(lanes, matrix, lanes.zero) if careful else definite_root(lanes, matrix)


def _exact(root: Root, apply: Map) -> Inverse:
    return Inverse(lambda _, rhs, __: Solved(apply(rhs), root.condition), root.condition, True)


def _direct(lanes: Lanes, hessian: Jacobian, careful: bool) -> Inverse:
    return of_root(lanes, _root(lanes, hessian.dense(), careful))


def of_root(lanes: Lanes, root: Root) -> Inverse:
    return replace(_exact(root, partial(times_inverse, lanes, root)), roots=(root,))


def is_dear(sample: Jacobian, invert: Inverter) -> bool:
    """Whether each inverse costs a product for each unknown, so that one should serve for long."""
    is_opaque = any(isinstance(part, Opaque) for _, part in flatten(sample))
    is_direct = isinstance(invert, partial) and invert.func is _direct
    return is_opaque and is_direct and sample.domain.size > policy.MOST_REUSE_STEPS


def _block_inverse(model: LinearModel, root: Root, v: Array) -> Array:
    return model.on_features(root.matrix.mT, model.on_features(root.matrix, v))


def _by_column(lanes: Lanes, hessian: Jacobian, careful: bool) -> Inverse:
    model = LinearModel.of(hessian)
    assert model is not None
    root = _root(lanes, model.block(1), careful)
    return _exact(root, partial(_block_inverse, model, root))


def _sampled(lanes: Lanes, hessian: Jacobian) -> tuple[Map, Array]:
    """A preconditioner from a share of the rows, and a proven floor under the spectrum of M H."""
    model = LinearModel.of(hessian)
    assert model is not None
    block = model.block(row_stride(model.A.samples, model.A.columns))
    root, xp = definite_root(lanes, block), lanes.xp
    on_block = partial(model.on_features, root.matrix.mT @ root.matrix)
    if not isinstance(model.lead.K, PerClass):
        return on_block, lanes.zero
    # The loss has no curvature along a shift of all classes alike; only the penalty has.
    classes = model.domain.shape[1]
    mean, rest = lanes.space.ones((classes, classes)) / classes, model.factor * model.rest
    on_mean = 1 / positive(xp.where(rest > 0, rest, xp.linalg.diagonal(block)), (-1,))[..., None]

    def by_class(v: Array) -> Array:
        shift = v @ mean
        return on_block(v - shift) + on_mean * shift

    return by_class, lanes.zero


def _circulant(lanes: Lanes, hessian: Jacobian) -> tuple[Map, Array]:
    apply, _, symbol = circulant_inverse(hessian, lanes.space)
    # M is at least the inverse of that symbol, and H at least the penalty.
    floor = lanes.least(penalty(hessian)[None, ...]) / -lanes.least(
        -(symbol + hessian.domain.zeros())[None, ...]
    )
    return apply, floor if hessian.is_convex else lanes.zero


def penalty(hessian: Jacobian) -> Array:
    """The parts that are diagonal. If the others are convex, H is at least that."""
    parts = [(c, part) for c, part in flatten(hessian) if part.is_diagonal]
    return Sum(hessian.domain, parts).diagonal()


def _jacobi(lanes: Lanes, estimate: Array, hessian: Jacobian) -> tuple[Map, Array]:
    domain, parts = hessian.domain, flatten(hessian)
    known = Sum(domain, [(c, part) for c, part in parts if not isinstance(part, Opaque)])
    inverse = 1 / positive(known.diagonal() + estimate + domain.zeros(), domain.axes)
    floor = (
        lanes.least((penalty(hessian) * inverse)[None, ...]) if hessian.is_convex else lanes.zero
    )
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
            # A flat one can only lie where no penalty acts, so it is loudest there.
            probe = probe * (1 + policy.FREE_PROBE * domain.space.asarray(penalty(hessian) == 0))
            goal = lanes.choose(is_bounded, 1.0, policy.LOCKSTEP_PROBE / math.sqrt(domain.size))
            found = run(hessian.apply, precondition, probe, goal).condition
            condition = lanes.choose(is_bounded, condition, found)

    def solve(near: Jacobian, rhs: Array, reduction: Array) -> Solved:
        return run(near.apply, precondition, rhs, reduction, known_condition=condition)

    return Inverse(solve, lanes.zero if condition is None else condition)
