"""The seeds of a hypergradient and of a Jacobian."""

import math
from collections.abc import Iterator
from typing import Any

from xpdiff._api.binding import Bound
from xpdiff._core.arrays import Array, Arrays, add_by_name
from xpdiff._problem.equation import Linearisation
from xpdiff._problem.questions import Forward, Reverse


class OuterLoss:
    """An outer loss, linearised once at each x that it is asked about."""

    def __init__(self, bound: Bound) -> None:
        assert bound.outer is not None
        self._objective, self._zeros = bound.outer, zeros_like_u(bound, 1)
        self._latest: Linearisation | None = None

    @property
    def question(self) -> Reverse:
        return Reverse(self._cotangent, self._offset)

    def _at(self, x: Array) -> Linearisation:
        if self._latest is None or self._latest.x is not x:
            self._latest = self._objective.at(x)
        return self._latest

    def value(self, x: Array) -> float:
        return float(self._at(x).value())

    def _cotangent(self, x: Array) -> Array:
        return self._at(x).residual[None, ...]

    def _offset(self, x: Array) -> Arrays:
        return add_by_name(self._zeros, self._at(x).grad_u() if self._objective.varies else {})


class JacobianSeeds:
    """Rows of the identity, in batches that fit in memory, or in one if `whole`."""

    def __init__(self, bound: Bound, whole: bool) -> None:
        self._bound, self._whole, self._xp = bound, whole, bound.space.xp
        self._shapes = bound.wanted_shapes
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
        batches = [range(size)] if self._whole else self._bound.chunks(size)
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
        objective = self._bound.objective
        for rows in self._identity(objective.size):
            yield fixed_cotangents(self._bound, self._xp.reshape(rows, (-1, *objective.shape)))

    def from_columns(self, value: Arrays) -> Any:
        columns = self._bound.space.rows(value["x"]).T
        return self.from_rows({name: columns[:, span] for name, span in self._spans.items()})

    def from_rows(self, value: Arrays) -> Any:
        x_shape = self._bound.objective.shape
        return self._bound.like_u(
            {name: self._xp.reshape(value[name], x_shape + s) for name, s in self._shapes.items()}
        )


def fixed_cotangents(bound: Bound, seeds: Array) -> Reverse:
    """The question for a batch of cotangents that do not depend on x."""
    zeros = zeros_like_u(bound, seeds.shape[0])
    return Reverse(lambda x: seeds, lambda x: zeros)


def zeros_like_u(bound: Bound, seeds: int) -> Arrays:
    with bound.space.active():
        return {name: bound.space.zeros((seeds, *s)) for name, s in bound.wanted_shapes.items()}
