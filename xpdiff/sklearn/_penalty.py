"""The penalty on a `Table`'s coefficients, and the range in which its weights are sought."""

import math
from dataclasses import dataclass, replace

import numpy as np

from xpdiff import Param, terms
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff.sklearn._table import Table

# Cross-validation would reward many penalties for all falling together, which overfits.
_DEEPEST_FALL = 5.0
# Per sample, on columns of spread 1. It picks one of the lasso's solutions if they are collinear.
TIE_BREAK = 1e-8
# How each norm's weight scales with its columns.
POWERS = {"l1": 1, "group": 1, "l2": 2}


@dataclass(frozen=True)
class Penalty:
    """One or two of the norms in `POWERS`, whose weights have those names.

    Attributes:
        start: The weights to tune from.
        params: Their bounds.
        pulls: For each column, the L1 weight from which it alone would stay at zero.
        groups: Each feature's group in the group norm.
    """

    table: Table
    start: Arrays
    params: dict[str, Param]
    pulls: Array
    groups: Array | None
    is_positive: bool

    @classmethod
    def shared(
        cls, norms: tuple[str, ...], table: Table, pulls: Array, groups: Array, is_positive: bool
    ) -> "Penalty":
        """One weight a norm."""
        if table.is_grouped and "l1" in norms:
            raise InputError('With an L1 penalty, per must be "model" or "feature", not groups.')
        pulls = np.maximum(pulls, 1e-8 * table.total * table.spreads)
        sparse = 1e-8 * pulls.max() * table.narrowest / table.widest, 10 * pulls.max()
        least, most = min(table.curvature, 1), max(table.curvature, 1)
        smooth = 1e-8 * least * table.narrowest**2, 1e8 * most * table.total * table.widest**2
        ranges = {norm: smooth if norm == "l2" else sparse for norm in norms}
        params = {norm: Param(norm, lower=low, upper=high) for norm, (low, high) in ranges.items()}
        penalty = cls(table, {}, params, pulls, groups, is_positive)
        return replace(penalty, start=penalty._suited_to(1.0))

    @property
    def is_shared(self) -> bool:
        return not any(weight.ndim for weight in self.start.values())

    def _suited_to(self, spread: float) -> Arrays:
        # Columns within a factor of 3 of `spread` count as having it.
        pull = min(self.pulls.max(), 3 * spread * (self.pulls / self.table.spreads).max())
        smooth = len(self.pulls) ** 0.5 * spread**2 * self.table.curvature
        weights = {norm: smooth if norm == "l2" else pull / 10 for norm in self.params}
        return {norm: self._within(norm, weight) for norm, weight in weights.items()}

    def _within(self, norm: str, weight: float) -> Array:
        return np.asarray(np.clip(weight, self.params[norm].lower, self.params[norm].upper))

    def starts(self) -> list[Arrays]:
        """One for each decade of the columns' spreads. Between two scales, the loss is flat."""
        table = self.table
        high, low = (round(math.log10(each)) for each in (table.widest, table.least_useful))
        return [self._suited_to(10.0**power) for power in range(high, low - 1, -1)]

    def along_l1(self, start: Arrays) -> list[Arrays]:
        """A fine sweep of the L1 weight, for a loss that jumps whenever a feature enters."""
        top, floor = self.pulls.max(), min(start["l1"], self.starts()[-1]["l1"]) / 100
        weights = np.exp(np.arange(math.log(top), math.log(floor), -0.3))
        return [start | {"l1": self._within("l1", weight)} for weight in weights]

    def split(self, tuned: Arrays) -> "Penalty":
        """A weight for each of the table's scales, which starts from the tuned shared one."""
        start = {norm: np.full(len(self.table.scales), weight) for norm, weight in tuned.items()}
        params = {
            norm: replace(self.params[norm], lower=float(weight) / _DEEPEST_FALL)
            for norm, weight in tuned.items()
        }
        return replace(self, start=start, params=params)

    def default_tol(self) -> float:
        """Where further gains in the cross-validated loss are noise."""
        if not self.is_shared:
            return 1e-3
        return 1e-6 if set(self.params) == {"l2"} else 1e-4

    def term(self, is_redundant: bool) -> terms.Term:
        """`is_redundant` says that only the penalty fixes x, as with a column for every class."""
        table, params = self.table, self.params
        term: terms.Term = terms.Ridge(TIE_BREAK * table.total * table.spreads**2)
        if "l2" in params:
            members = table.members if table.is_grouped and not self.is_shared else None
            ridge = terms.Ridge(params["l2"], groups=members)
            # A weight that suits the narrowest column is round-off beside the widest.
            term = term + ridge if is_redundant and table.is_graded else ridge
        if "l1" in params:
            term += terms.L1(params["l1"])
        if self.groups is not None:
            term += params["group"] * terms.GroupL1(np.sqrt(np.bincount(self.groups)), self.groups)
        return term + terms.Box(0.0) if self.is_positive else term
