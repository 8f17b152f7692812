"""The flat vector θ that the outer loop moves, and the u that it stands for."""

import math
from collections.abc import Iterable

import numpy as np

from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff._problem.param import Param


class _Block:
    """One parameter: u = exp θ if `is_log`, and u = unit · θ if not."""

    def __init__(self, name: str, value: Array, offset: int, params: list[Param], is_penalty: bool):
        self.name, self.shape, self.span = name, value.shape, slice(offset, offset + value.size)
        self.lower = lower = max((p.lower for p in params), default=-math.inf)
        self.upper = upper = min((p.upper for p in params), default=math.inf)
        if not np.isfinite(value).all():
            raise InputError(
                f"u[{name!r}] must be finite to be tuned. Keep infinite ones constant."
            )
        if not (lower <= value.min() and value.max() <= upper):
            raise InputError(f"u[{name!r}] must start within its bounds [{lower:g}, {upper:g}].")
        # A positive parameter has no natural unit, unless it is a share of some finite upper bound.
        is_positive = lower >= 0 and value.min() > 0
        self.is_log = is_positive and (is_penalty or lower > 0 or upper == math.inf)
        unit = upper - lower if upper - lower < math.inf else float(np.abs(value).max())
        self.unit = unit or 1.0

    def encode(self, u: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(u) if self.is_log else u / self.unit

    def decode(self, theta: Array) -> Array:
        u = np.exp(theta) if self.is_log else self.unit * theta
        return np.clip(u, self.lower, self.upper).reshape(self.shape)


class Coordinates:
    """Scales each parameter so that a step of 1 is large but sane. All arrays are on the host.

    Attributes:
        lower, upper: θ's bounds.
    """

    def __init__(self, start: Arrays, params: dict[str, list[Param]], penalties: set[str]) -> None:
        self._blocks, offset = [], 0
        for name, value in start.items():
            self._blocks.append(_Block(name, value, offset, params[name], name in penalties))
            offset += value.size
        self.start = self.theta(start)
        self.lower = self._join(b.encode(np.full(b.shape, b.lower)) for b in self._blocks)
        self.upper = self._join(b.encode(np.full(b.shape, b.upper)) for b in self._blocks)

    @staticmethod
    def _join(parts: Iterable[Array]) -> Array:
        return np.concat([np.ravel(part) for part in parts])

    def theta(self, u: Arrays) -> Array:
        return self._join(block.encode(u[block.name]) for block in self._blocks)

    def u(self, theta: Array) -> Arrays:
        return {block.name: block.decode(theta[block.span]) for block in self._blocks}

    def gradient(self, u: Arrays, by_u: Arrays) -> Array:
        """The chain rule, from u to θ."""
        return self._join(by_u[b.name] * (u[b.name] if b.is_log else b.unit) for b in self._blocks)

    def spread(self, theta: Array) -> Array:
        """Each entry's distance from the mean of its parameter."""
        return self._join(theta[b.span] - theta[b.span].mean() for b in self._blocks)

    def log_indicator(self, names: set[str]) -> Array:
        """1 for the entries of those named parameters that are logarithms, and 0 for the rest."""
        return self._join(
            np.full(b.shape, float(b.is_log and b.name in names)) for b in self._blocks
        )
