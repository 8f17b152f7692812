"""`solve`, and the four ways to ask for a derivative."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

from xpdiff._api.binding import Bound, as_names, check_term
from xpdiff._api.call import Call, RunOptions
from xpdiff._api.results import Derivative, Solution
from xpdiff._api.seeds import JacobianSeeds, OuterLoss, fixed_cotangents, zeros_like_u
from xpdiff._core.arrays import Arrays
from xpdiff._core.errors import InputError
from xpdiff._problem.questions import Forward, Reverse
from xpdiff._sweeps.job import Exact, Inexact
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
        asked = du if wrt is None else as_names(wrt)
        wrt = [name for name in [*du, *asked] if name not in u or (name in du and name in asked)]
    bound = _bind(problem, u, wrt, mode, run)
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
    bound = _bind(problem, u, wrt, mode, run)
    shape = bound.objective.shape
    if callable(r):
        zeros = zeros_like_u(bound, 1)
        question = Reverse(
            lambda x: bound.take_like("r(x)", r(x), shape)[None, ...], lambda x: zeros
        )
    else:
        question = fixed_cotangents(bound, bound.take_like("r", r, shape)[None, ...])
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
    bound = _bind(problem, u, wrt, mode, run, outer)
    loss = OuterLoss(bound)
    return Call(bound, mode, run).differentiate(
        "reverse", [loss.question], lambda value: _unbatch(bound, value), loss.value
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
    bound = _bind(problem, u, wrt, mode, run)
    seeds = JacobianSeeds(bound, whole=run.get("callback") is not None)
    has_tape = isinstance(mode, Exact) and mode.tape is not None
    call = Call(bound, mode, run)
    if direction == "forward" or (direction == "auto" and not has_tape and seeds.prefer_forward()):
        return call.differentiate("forward", seeds.forward(), seeds.from_columns)
    return call.differentiate("reverse", seeds.reverse(), seeds.from_rows)


def _bind(
    problem: Term, u: Any, wrt: Names, mode: Mode, run: RunOptions, outer: Term | None = None
) -> Bound:
    # After a fixed number of steps, `error` waits until it is read.
    is_fixed = run.get("steps") is not None or getattr(mode, "steps", None) is not None
    return Bound(problem, u, run.get("x0"), wrt, outer, may_outlive=is_fixed)


def _unbatch(bound: Bound, value: Arrays) -> Any:
    return bound.like_u({name: part[0, ...] for name, part in value.items()})
