"""What the torch and JAX layers share: a problem as three functions of flat lists of arrays."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from xpdiff._api.asks import fixed_cotangents
from xpdiff._api.backends import to_backend
from xpdiff._api.binding import Bound, agree_on, check_term, take_u
from xpdiff._api.call import Call, RunOptions, check_options
from xpdiff._core.arrays import Array, Arrays, Shape, Space
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import Input, is_traced, take_array
from xpdiff._iteration.first_order import FirstOrder
from xpdiff._problem.binding import Binding
from xpdiff._problem.equation import Objective
from xpdiff._problem.own import OwnObjective, OwnTerm, given_functions
from xpdiff._problem.questions import Forward
from xpdiff._problem.term import Term
from xpdiff._sweeps.job import Exact, Inexact

# Positions in a layer's inputs.
Wanted = tuple[int, ...]
# Turns a function of a framework's arrays, and dicts of them, into one of NumPy's.
Lift = Callable[[Callable[..., Any]], Callable[..., Any]]

NO_SECOND_DERIVATIVE = "argmin has first derivatives only, so a second one cannot pass through it."


class Layer:
    """One call of `argmin`.

    Attributes:
        names: The names of the parameters.
        inputs: Their values, and then x0 if it was given. The methods take arrays in this order.
        data: The problem's constant arrays.
        functions: Each f that was given to `from_function`.
        gradients: Each `grad` that was given to `from_derivatives`.
    """

    def __init__(self, problem: Term, u: Any, mode: Exact | Inexact | None, run: RunOptions):
        check_term("problem", problem)
        self.problem, self._mode = problem, Inexact() if mode is None else mode
        self._run = run.copy()
        self._run.pop("x0", None)
        check_options(self._mode, run)
        self.data = [a for a in problem._arguments() if isinstance(a, Input)]
        self.functions = given_functions(problem, "f")
        self.gradients = given_functions(problem, "grad")
        for given in self.data:
            if given.tracked or is_traced(given.array):
                raise no_gradient(given.name)
        # The values may be traced, so zeros stand in while the names are checked.
        self._bare = not isinstance(u, Mapping)
        self.names = list(take_u(problem, 0.0 if self._bare else dict.fromkeys(u, 0.0))[0])
        if u is None or not self.names:
            raise InputError("argmin needs u. For a problem with no parameter, use xpdiff.solve.")
        self.inputs = [u] if self._bare else list(u.values())
        self._labels = ["u"] if self._bare else [f"u[{name!r}]" for name in u]
        if run.get("x0") is not None:
            self.inputs.append(run["x0"])
            self._labels.append("x0")

    def check_inputs(self, own: Any) -> None:
        """Check what is not of the framework's `own` type. The rest may have no values yet."""
        for label, value in zip(self._labels, self.inputs, strict=True):
            if not isinstance(value, own):
                take_array(label, value)
            elif any(kind in str(dtype := value.dtype) for kind in ("float16", "complex")):
                raise InputTypeError(f"{label} has dtype {dtype}; use float32 or float64.")

    def move_to_numpy(self, lift: Lift) -> None:
        """Run on NumPy views from now on. `from_function` still sees the framework's arrays."""
        problem = to_backend(self.problem, "numpy")
        if self.functions:
            # Wider data would ask for more digits than f, in u's dtype, can give.
            problem = problem._map(lambda given: replace(given.settled(), pins_dtype=False))
        self.problem = problem._map_leaves(
            lambda leaf: (
                _Guest(leaf, lift) if isinstance(leaf, OwnTerm) and "f" in leaf._functions else leaf
            )
        )

    def like_u(self, inputs: Sequence[Array]) -> Any:
        return inputs[0] if self._bare else dict(zip(self.names, inputs, strict=False))

    def shape(self, inputs: Sequence[Array]) -> Shape:
        """The shape of x. Unlike a run, this reads no values."""
        u, x0 = dict(zip(self.names, inputs, strict=False)), self._x0(inputs)
        start = None if x0 is None else Input("x0", x0)
        return agree_on(self.problem, Space.of(inputs[0]), u, self._bare, start).shape

    def wanted(self, moves: Iterable[bool]) -> Wanted:
        """The parameters among the inputs that move. A minimiser does not move with x0."""
        moving = [i for i, flag in enumerate(moves) if flag]
        if len(self.names) in moving and self._run.get("steps"):
            raise InputError(
                "After a fixed number of steps x depends on x0, but argmin has no derivative in "
                "x0. Detach it, or stop its gradient."
            )
        return tuple(i for i in moving if i < len(self.names))

    def solve(self, inputs: Sequence[Array]) -> Array:
        return self._call(inputs, (), self._x0(inputs)).solve().x

    def jvp(
        self, wanted: Wanted, inputs: Sequence[Array], x: Array, du: Sequence[Array]
    ) -> list[Array]:
        """The tangent of x, for a batch of tangents of each wanted parameter."""
        call = self._derivative_call(inputs, wanted, x)
        seeds = {
            self.names[i]: call.bound.take_like(f"The tangent of {self._labels[i]}", d, d.shape)
            for i, d in zip(wanted, du, strict=True)
        }
        questions = (
            Forward({name: part[rows.start : rows.stop, ...] for name, part in seeds.items()})
            for rows in call.bound.chunks(du[0].shape[0])
        )
        return [call.differentiate("forward", questions, dict).value["x"]]

    def vjp(
        self, wanted: Wanted, inputs: Sequence[Array], x: Array, r: Sequence[Array]
    ) -> list[Array]:
        """The transpose of `jvp`."""
        call = self._derivative_call(inputs, wanted, x)
        seeds = call.bound.take_like("The gradient that reached argmin", r[0], r[0].shape)
        questions = (
            fixed_cotangents(call.bound, seeds[rows.start : rows.stop, ...])
            for rows in call.bound.chunks(seeds.shape[0])
        )
        value = call.differentiate("reverse", questions, dict).value
        return [value[self.names[i]] for i in wanted]

    def _x0(self, inputs: Sequence[Array]) -> Array:
        return inputs[-1] if len(inputs) > len(self.names) else None

    def _call(self, inputs: Sequence[Array], wanted: Wanted, x0: Array) -> Call:
        wrt = [self.names[i] for i in wanted]
        bound = Bound(self.problem, self.like_u(inputs), x0, wrt)
        return Call(bound, self._mode, self._run)

    def _derivative_call(self, inputs: Sequence[Array], wanted: Wanted, x: Array) -> Call:
        """Start from the solution x, unless the derivative is defined by the way there."""
        if isinstance(self._mode, Inexact) and not self._run.get("steps"):
            warm = self._call(inputs, wanted, x)
            # A first-order solver chooses its settings at the start, and counted steps show them.
            if self._mode.steps is None or not isinstance(warm.job.solver, FirstOrder):
                return warm
        return self._call(inputs, wanted, self._x0(inputs))


def no_gradient(what: str) -> InputError:
    return InputError(
        f"{what} requires a gradient or is traced, but argmin differentiates in u alone. "
        "Pass it as a part of u, or make it a constant outside the differentiated code."
    )


class _Guest(OwnTerm):
    """A `from_function` term that computes in its framework, inside a NumPy run."""

    def __init__(self, term: Term, lift: Lift) -> None:
        self._term, self._lift, self._functions = term, lift, {}
        self._lifted: dict[tuple[str, tuple[str, ...]], Callable[..., Any]] = {}

    def _bind(self, binding: Binding) -> Objective:
        return _GuestObjective(self, binding)

    def method(self, name: str, binding: Binding) -> Callable[..., Any]:
        """A method of the term's objective. It is kept, as lifting may compile it."""

        def compute(x: Array, u: Arrays, *seeds: Any) -> Any:
            objective: Any = self._term._bind(replace(binding, space=Space.of(x), u=u))
            if name == "hessian":
                return objective.hessian(x)(*seeds)
            return getattr(objective, name)(x, *seeds)

        key = name, binding.wanted if name.startswith("mixed") else ()
        if key not in self._lifted:
            self._lifted[key] = self._lift(compute)
        return self._lifted[key]


class _GuestObjective(OwnObjective):
    def __init__(self, guest: _Guest, binding: Binding) -> None:
        super().__init__(binding)
        self._guest = guest

    def ask(self, method: str, x: Array, *seeds: Any) -> Any:
        lifted = partial(self._guest.method(method, self.binding), x, self.binding.u)
        return lifted if method == "hessian" else lifted(*seeds)
