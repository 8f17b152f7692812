"""A solver's settings and its start, where they are parts of u: their values and their terms.

With v = x − previous x, a step adds −α M ∇f + β v. It is linear in each of α, M and β.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xpdiff._core.arrays import Array, Arrays, Shape, State, add_by_name
from xpdiff._core.errors import InputError
from xpdiff._iteration.first_order import FirstOrder, Rule
from xpdiff._problem.binding import Binding
from xpdiff._problem.param import Param


class _Setting:
    """One value of one of `shapes`, or one for each step. A first axis is the steps' last."""

    def __init__(
        self, role: str, param: Param, binding: Binding, shapes: list[Shape], steps: int | None
    ) -> None:
        self.param, self.varies, self._xp = param, param.name in binding.wanted, binding.space.xp
        given = binding.shape_of(param)
        self.is_per_step = given not in shapes
        self.shape = given[self.is_per_step :]
        if self.is_per_step and not (given and given[0] == steps and self.shape in shapes):
            hint = f"with a first axis for the {steps} steps" if steps else "for each of steps=K"
            raise InputError(
                f"The {role} u[{param.name!r}] has shape {given}. It must have shape "
                f"{' or '.join(map(str, shapes))}, or be one such value {hint}."
            )
        # A number must broadcast against x.
        self._padding = (None,) * len(binding.shape) if role != "preconditioner" else ()
        self._value = binding.array(param)

    def at(self, step: int) -> Array:
        return self._pick(self._value, step)

    def tangent(self, du: Arrays, step: int) -> Array:
        return self.param._slope * self._pick(du[self.param.name], step)

    def _pick(self, array: Array, step: int) -> Array:
        which = (step, *[slice(None)] * len(self.shape)) if self.is_per_step else ()
        return array[(..., *which, *self._padding)]

    def cotangent(self, latest_first: list[Array], steps: int) -> Arrays:
        """The sum or the stack of the steps' shares. Steps not yet reached have none."""
        whole = latest_first[0]
        if self.is_per_step:
            shares = [0 * whole] * (steps - len(latest_first)) + latest_first[::-1]
            whole = self._xp.stack(shares, axis=whole.ndim - len(self.shape))
        return {self.param.name: self.param._slope * whole}


class Learned:
    """Steps count from 0. `start` has the `Param` for each part of x, if x0 is one."""

    def __init__(
        self, solver: Any, start: Mapping[str, Param], binding: Binding, steps: int | None
    ) -> None:
        self._binding, self._start, self._solver, self._steps = binding, start, solver, steps
        domain = binding.domain
        shapes: dict[str, list[Shape]] = {"preconditioner": [domain.shape, (domain.size,) * 2]}
        self._settings = {
            role: _Setting(role, param, binding, shapes.get(role, [()]), steps)
            for role, param in (solver._params() if isinstance(solver, FirstOrder) else {}).items()
        }
        self._moving = {role: each for role, each in self._settings.items() if each.varies}

    def rule(self, base: Rule, step: int, *, is_transposed: bool = False) -> Rule:
        """`base` has the preconditioner, if that is no `Param`."""
        if not self._settings:
            return base
        found: Arrays = {role: getattr(self._solver, role, 0.0) for role in ("step", "momentum")}
        found |= {role: each.at(step) for role, each in self._settings.items()}
        if (M := found.pop("preconditioner", None)) is not None:
            found["precondition"] = lambda v: self._times(M, v, is_transposed)
        return replace(base, **found)

    @property
    def _is_diagonal(self) -> bool:
        return self._settings["preconditioner"].shape == self._binding.shape

    def _times(self, M: Array, v: Array, is_transposed: bool = False) -> Array:
        if self._is_diagonal:
            return M * v
        rows = self._rows(v) @ (M if is_transposed else M.mT)
        return self._binding.space.xp.reshape(rows, (*rows.shape[:-2], *self._binding.shape))

    def _rows(self, v: Array) -> Array:
        lead = v.shape[: v.ndim - len(self._binding.shape)]
        return self._binding.space.xp.reshape(v, (*lead, 1, -1))

    def _inner(self, bar: Array, v: Array) -> Array:
        return self._binding.space.xp.sum(self._rows(bar * v), axis=(-2, -1))

    @staticmethod
    def _slope(rule: Rule, gradient: Array, shrunk: Array | None) -> Array:
        """What α multiplies. What a proximal map has `shrunk` off is α times a subgradient."""
        slope = rule.precondition(gradient) if rule.precondition else gradient
        return slope if shrunk is None else slope + shrunk / rule.step

    def push(
        self, du: Arrays, step: int, rule: Rule, state: State, gradient: Array, shrunk: Array | None
    ) -> tuple[Array, Array]:
        """What the settings' tangents add to that of the probe, and to that of the step."""
        moves = {role: each.tangent(du, step) for role, each in self._moving.items()}
        total = inertia = moves["momentum"] * (state[0] - state[1]) if "momentum" in moves else 0.0
        if "step" in moves:
            total = total - moves["step"] * self._slope(rule, gradient, shrunk)
        if "preconditioner" in moves:
            total = total - rule.step * self._times(moves["preconditioner"], gradient)
        return inertia if rule.looks_ahead else 0.0, total

    def pull(
        self,
        bars: tuple[Array, Array],
        rule: Rule,
        state: State,
        gradient: Array,
        shrunk: Array | None,
    ) -> Arrays:
        """The transpose of `push`, by role, from the cotangents of the probe and of the step."""
        (at_probe, bar), found = bars, {}
        if "momentum" in self._moving:
            found["momentum"] = self._inner(
                bar + at_probe if rule.looks_ahead else bar, state[0] - state[1]
            )
        if "step" in self._moving:
            found["step"] = -self._inner(bar, self._slope(rule, gradient, shrunk))
        if "preconditioner" in self._moving:
            left = -rule.step * bar
            found["preconditioner"] = (
                left * gradient if self._is_diagonal else self._rows(left).mT * self._rows(gradient)
            )
        return found

    def gather(self, shares: dict[str, list[Array]], pulled: Arrays) -> None:
        """Add one step's `pulled` to the `shares` of the later ones."""
        for role, share in pulled.items():
            later = shares.setdefault(role, [])
            later.append(
                share + later.pop() if later and not self._moving[role].is_per_step else share
            )

    def cotangent(self, shares: dict[str, list[Array]]) -> Arrays:
        total: Arrays = {}
        for role, each in shares.items():
            total = add_by_name(total, self._moving[role].cotangent(each, self._steps or 0))
        return total

    def start_tangent(self, du: Arrays, zeros: Array) -> Array:
        binding, lead = self._binding, zeros.shape[: zeros.ndim - len(self._binding.shape)]
        parts = {
            name: param._slope * du[param.name] if param.name in du else binding.space.zeros(())
            for name, param in self._start.items()
        }
        if binding.packing and parts:
            return binding.packing.pack(binding.space.xp, parts, lead)
        return zeros + parts["x"] if parts else zeros

    def start_cotangent(self, adjoint: State) -> Arrays:
        """Every iterate of the first state is x0."""
        binding, bar = self._binding, sum(adjoint[1:], adjoint[0])
        parts = binding.packing.split(binding.space.xp, bar) if binding.packing else {"x": bar}
        wanted = ((name, p) for name, p in self._start.items() if p.name in binding.wanted)
        return {param.name: param._slope * parts[name] for name, param in wanted}
