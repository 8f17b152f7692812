"""A convex term that is given by its proximal map."""

import copy
import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

from xpdiff._core.arrays import Array, Arrays, Space, add_by_name
from xpdiff._core.errors import InputTypeError
from xpdiff._core.trees import Leaf
from xpdiff._problem.binding import Binding
from xpdiff._problem.coefficient import Varying
from xpdiff._problem.equation import Objective
from xpdiff._problem.own import OwnTerm
from xpdiff._problem.param import Param
from xpdiff._problem.proximal import Proximal, Shrinkage
from xpdiff._problem.sum import Sum
from xpdiff._problem.term import Term
from xpdiff.terms._automatic import Automatic
from xpdiff.terms._engines import EngineName
from xpdiff.terms._function import Function

# The step travels among the parts of u, under a name that none of them has.
_STEP = "the step of from_prox"


def from_prox(
    prox: Callable[[Any, Any, Any], Any],
    params: Iterable[Param] = (),
    *,
    engine: EngineName | None = None,
) -> Term:
    """A convex term g, which may be non-smooth or a constraint.

    `prox(v, step, u)` returns the minimiser of step · g(x, u) + ½ ‖x − v‖², for one problem and a
    scalar step. It is differentiated automatically.

    Args:
        params: `Param`s that name parts of u, and give their bounds to `tune`.
        engine: What differentiates it, as for `from_function`.
    """
    if not callable(prox):
        raise InputTypeError(f"from_prox takes a function of v, step and u, not {prox!r:.60}.")
    with suppress(ValueError):  # Compiled functions may have no signature.
        try:
            inspect.signature(prox).bind("v", "step", "u")
        except TypeError as error:
            raise InputTypeError("from_prox's function must take v, step and u.") from error
    return _Given(prox, _Map("root", partial(_call, prox), params, engine))


def _call(prox: Callable[..., Any], v: Any, both: dict[str, Any]) -> Any:
    return prox(v, both["step"], both["u"])


def _at_unit_step(prox: Callable[..., Any], v: Any, u: Any) -> Any:
    return prox(v, 1.0, u)


class _Map(Function):
    _maker, _spelt = "from_prox", "prox"


class _Given(OwnTerm):
    _is_smooth, _has_weight = False, True

    def __init__(self, prox: Callable[..., Any], function: Function) -> None:
        self._functions, self._function = {"f": partial(_at_unit_step, prox)}, function
        self._name, self.engine = getattr(prox, "__name__", "prox"), function.engine

    def __repr__(self) -> str:
        return f"from_prox({self._name})"

    def _runs_alone(self, space: Space) -> bool:
        return self._function._runs_alone(space)

    def _on(self, engine: EngineName) -> Term:
        twin = copy.copy(self)
        twin._function, twin.engine = self._function._on(engine), self.engine or engine
        return twin

    def _bind(self, binding: Binding) -> Objective:
        inner = replace(
            binding,
            u=binding.u | {_STEP: binding.space.ones(binding.space.batch)},
            skeleton={"step": Leaf(_STEP, "step"), "u": binding.skeleton},
        )
        bound = cast(Automatic, self._function._bind(inner))
        return Sum(
            binding.domain,
            [],
            _Own(repr(self), bound, binding.optional_weight(None, binding.shape)),
        )


class _Own(Proximal):
    def __init__(self, label: str, bound: Automatic, factor: Varying | None) -> None:
        self.label, self.bound, self.factor, self.number = label, bound, factor, 1.0
        self.varies = bound.varies

    def scaled(self, factor: float) -> Proximal:
        twin = copy.copy(self)
        twin.number = factor * self.number
        return twin

    def at(self, z: Array, step: Array | float, slack: Array | None = None) -> Shrinkage:
        space = self.bound.space
        step = self.number * step * (self.factor.value if self.factor else 1.0)
        each = space.xp.reshape(
            step + space.zeros(space.batch + (1,) * len(self.bound.shape)), space.batch
        )
        return _Shrunk(self.bound.with_u({_STEP: each}), z, self.factor)


class _Shrunk(Shrinkage):
    """A factor c moves x by −(∂x/∂z)(z − x) / c, as it does under any proximal map."""

    def __init__(self, bound: Automatic, z: Array, factor: Varying | None) -> None:
        self._bound, self._z, self.x = bound, z, bound.field(z)
        self._product = bound.product(z, is_transposed=True)
        self._factor = factor if factor and factor.varies else None

    def along_z(self, dz: Array) -> Array:
        return self._product(dz)

    def _by_factor(self, factor: Varying) -> Array:
        return self._product(((self.x - self._z) / factor.value)[None, ...])

    def along_u(self, du: Arrays) -> Array | float:
        moved = self._bound.mixed(self._z, du) if self._bound.varies else 0.0
        return (
            moved + self._by_factor(self._factor) * self._factor.tangent(du)
            if self._factor
            else moved
        )

    def along_u_transpose(self, x_bar: Array) -> Arrays:
        return add_by_name(
            self._bound.mixed_transpose(self._z, x_bar) if self._bound.varies else {},
            self._factor.cotangent(self._by_factor(self._factor) * x_bar) if self._factor else {},
        )
