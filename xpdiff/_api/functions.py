"""`solve`, and the four ways to ask for a derivative."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, Unpack

from xpdiff._api.binding import Bound, check_term
from xpdiff._api.call import Call, RunOptions
from xpdiff._api.results import Derivative, Solution
from xpdiff._base.arrays import Array, Arrays, add_by_name
from xpdiff._base.errors import InputError
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._sweeps.job import Exact, Inexact
from xpdiff._sweeps.questions import Forward, Reverse
from xpdiff.terms import Term

Mode = Exact | Inexact | None
Names = str | Iterable[str] | None


def solve(problem: Term, u: Any = None, **run: Unpack[RunOptions]) -> Solution:
    """Minimise `problem` over x.

    Args:
        problem: A term, or a sum of terms.
        u: A dict of arrays by `Param` name; or one array or float, if there is one parameter.
        **run: Any of the following, here and in every function that solves.

    Other Parameters:
        x0: The start. Zeros if left out; a problem made only of your own callables needs it.
        solver: One of `xpdiff.solvers`. Left out, it is `NewtonCG`, or in an exact mode a
            preconditioned `Nesterov`.
        steps: Run exactly this many steps, and promise no accuracy.
        rtol: The relative error allowed in the result. The default is the square root of the
            dtype's epsilon: 1.5e-8 in float64, 3.5e-4 in float32.
        max_steps: The budget of a run to `rtol`, for the solve and for the derivative each.
        callback: Called with each iterate, which has a `phase` ("solve" or "derivative"), a
            `step` and a `value`.
        progress: Show a progress bar.
    """
    return Call(Bound(problem, u, run.get("x0"), wrt=()), None, run).solve()


def jvp(
    problem: Term,
    u: Any,
    du: Any,
    mode: Mode = None,
    *,
    wrt: Names = None,
    **run: Unpack[RunOptions],
) -> Derivative:
    """(dx*/du) du, in forward mode. The result has the shape of x.

    Args:
        du: A tangent, laid out as u. A name that a dict leaves out counts as zero.
        mode: `Inexact()`, the default, or `Exact()`.
        wrt: The names of the parameters to differentiate; all if left out.
    """
    if isinstance(du, Mapping) and isinstance(u, Mapping):
        asked = du if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
        wrt = [name for name in [*du, *asked] if name not in u or (name in du and name in asked)]
    bound = Bound(problem, u, run.get("x0"), wrt)
    question = Forward(bound.take_du(du))
    return Call(bound, mode, run).differentiate(
        "forward", [question], lambda value: bound.space.asarray(value["x"][0, ...])
    )


def vjp(
    problem: Term,
    u: Any,
    r: Any,
    mode: Mode = None,
    *,
    wrt: Names = None,
    **run: Unpack[RunOptions],
) -> Derivative:
    """rᵀ (dx*/du), in reverse mode. The result is laid out as u.

    Args:
        r: An array of x's shape, or a function that gives one from the final x.
        mode: `Inexact()`, the default, or `Exact()`.
        wrt: The names of the parameters to differentiate; all if left out.
    """
    bound = Bound(problem, u, run.get("x0"), wrt)
    shape, zeros = bound.objective.shape, _zeros_like_u(bound, 1)
    if callable(r):
        question = Reverse(
            lambda x: bound.take_like("r(x)", r(x), shape)[None, ...], lambda x: zeros
        )
    else:
        seed = bound.take_like("r", r, shape)[None, ...]
        question = Reverse(lambda x: seed, lambda x: zeros)
    return Call(bound, mode, run).differentiate("reverse", [question], lambda v: _unbatch(bound, v))


def hypergradient(
    problem: Term,
    u: Any,
    outer: Term,
    mode: Mode = None,
    *,
    wrt: Names = None,
    **run: Unpack[RunOptions],
) -> Derivative:
    """d outer(x*(u), u) / du, in reverse mode. The result is laid out as u, and has the `loss`.

    Args:
        outer: A term. It shares the problem's class coding and intercept, and may hold a `Param`.
        mode: `Inexact()`, the default, or `Exact()`.
        wrt: The names of the parameters to differentiate; all if left out.
    """
    check_term("outer", outer)
    bound = Bound(problem, u, run.get("x0"), wrt, outer)
    assert bound.outer is not None
    loss = _OuterLoss(bound.outer, _zeros_like_u(bound, 1))
    question = Reverse(loss.cotangent, loss.offset)
    return Call(bound, mode, run).differentiate(
        "reverse", [question], lambda value: _unbatch(bound, value), loss.value
    )


def jacobian(
    problem: Term,
    u: Any,
    mode: Mode = None,
    direction: Literal["auto", "forward", "reverse"] = "auto",
    *,
    wrt: Names = None,
    **run: Unpack[RunOptions],
) -> Derivative:
    """dx*/du, of shape `x.shape + u.shape`; a dict of such arrays if u is a dict.

    Args:
        mode: `Inexact()`, the default, or `Exact()`.
        direction: "auto" takes the one with fewer seeds, or the one that your callables or your
            tape are for.
        wrt: The names of the parameters to differentiate; all if left out.
    """
    if direction not in ("auto", "forward", "reverse"):
        raise InputError(f'direction must be "auto", "forward" or "reverse", not {direction!r}.')
    bound = Bound(problem, u, run.get("x0"), wrt)
    seeds = _JacobianSeeds(bound, whole=run.get("callback") is not None)
    has_tape = isinstance(mode, Exact) and mode.tape is not None
    call = Call(bound, mode, run)
    if direction == "forward" or (direction == "auto" and not has_tape and seeds.prefer_forward()):
        return call.differentiate("forward", seeds.forward(), seeds.from_columns)
    return call.differentiate("reverse", seeds.reverse(), seeds.from_rows)


class _OuterLoss:
    """An outer loss, linearised once at each x that it is asked about."""

    def __init__(self, objective: Objective, zeros: Arrays) -> None:
        if "value" in objective.missing:
            raise InputError("An outer loss needs `value` in from_derivatives.")
        self._objective, self._zeros = objective, zeros
        self._latest: Linearisation | None = None

    def _at(self, x: Array) -> Linearisation:
        if self._latest is None or self._latest.x is not x:
            self._latest = self._objective.at(x)
        return self._latest

    def value(self, x: Array) -> float:
        return float(self._at(x).value())

    def cotangent(self, x: Array) -> Array:
        return self._at(x).grad[None, ...]

    def offset(self, x: Array) -> Arrays:
        return add_by_name(self._zeros, self._at(x).grad_u() if self._objective.varies else {})


class _JacobianSeeds:
    """Rows of the identity, in batches that fit in memory, or in one if `whole`."""

    def __init__(self, bound: Bound, whole: bool) -> None:
        self._bound, self._whole, self._xp = bound, whole, bound.space.xp
        self._shapes = {name: tuple(bound.binding.u[name].shape) for name in bound.binding.wanted}
        self._spans: dict[str, slice] = {}
        self._count = 0
        for name, shape in self._shapes.items():
            self._spans[name] = slice(self._count, self._count + math.prod(shape))
            self._count += math.prod(shape)

    def prefer_forward(self) -> bool:
        objective = self._bound.objective
        if ("mixed" in objective.missing) != ("mixed_transpose" in objective.missing):
            return "mixed_transpose" in objective.missing
        return self._count <= objective.size

    def _identity(self, size: int) -> Iterator[Array]:
        batches = [range(size)] if self._whole else self._bound.objective.batches(size, self._count)
        return (self._bound.space.eye(size, rows) for rows in batches)

    def forward(self) -> Iterator[Forward]:
        for rows in self._identity(self._count):
            yield Forward(
                {
                    name: self._xp.reshape(rows[:, self._spans[name]], (-1, *shape))
                    for name, shape in self._shapes.items()
                }
            )

    def reverse(self) -> Iterator[Reverse]:
        return map(self._cotangents, self._identity(self._bound.objective.size))

    def _cotangents(self, rows: Array) -> Reverse:
        seeds = self._xp.reshape(rows, (-1, *self._bound.objective.shape))
        zeros = _zeros_like_u(self._bound, rows.shape[0])
        return Reverse(lambda x: seeds, lambda x: zeros)

    def from_columns(self, value: Arrays) -> Any:
        columns = self._bound.space.rows(value["x"]).T
        return self.from_rows({name: columns[:, span] for name, span in self._spans.items()})

    def from_rows(self, value: Arrays) -> Any:
        x_shape = self._bound.objective.shape
        return self._bound.like_u(
            {name: self._xp.reshape(value[name], x_shape + s) for name, s in self._shapes.items()}
        )


def _zeros_like_u(bound: Bound, seeds: int) -> Arrays:
    u = bound.binding.u
    return {name: bound.space.zeros((seeds, *u[name].shape)) for name in bound.binding.wanted}


def _unbatch(bound: Bound, value: Arrays) -> Any:
    return bound.like_u({name: part[0, ...] for name, part in value.items()})
