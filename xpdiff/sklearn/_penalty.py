"""The penalty on a `Table`'s coefficients, and the range in which its weights are sought."""

from dataclasses import dataclass, replace

import numpy as np

from xpdiff import Param, terms
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError
from xpdiff.sklearn._table import Table

# Cross-validation would reward many penalties for all falling together, which overfits.
_DEEPEST_FALL = 5.0
# Per sample. It picks one of the lasso's solutions where features are collinear.
_TIE_BREAK = 1e-8


@dataclass(frozen=True)
class Penalty:
    """An L1 norm, a squared L2 norm, or both. Their weights are named "l1" and "l2".

    Attributes:
        start: The weights to tune from.
        params: Their bounds.
        groups: Each feature's index among the weights, if those are one a group.
        total: The sum of the sample weights.
    """

    start: Arrays
    params: dict[str, Param]
    groups: Array | None
    total: float

    @classmethod
    def shared(cls, norms: tuple[str, ...], table: Table, pull: float) -> "Penalty":
        """One weight a norm. `pull` is the L1 weight from which all coefficients are zero."""
        is_grouped = len(table.scales) > 1 and (table.members != np.arange(table.X.shape[1])).any()
        if is_grouped and "l1" in norms:
            raise InputError('With an L1 penalty, per must be "model" or "feature", not groups.')
        ranges = {
            "l1": (1e-8 * pull, 0.1 * pull, 10 * pull),
            "l2": (1e-8, table.X.shape[1] ** 0.5, 1e8 * table.total),
        }
        start = {norm: np.asarray(ranges[norm][1]) for norm in norms}
        params = {norm: Param(norm, lower=ranges[norm][0], upper=ranges[norm][2]) for norm in norms}
        return cls(start, params, table.members if is_grouped else None, table.total)

    def split(self, tuned: Arrays, count: int) -> "Penalty":
        """`count` weights a norm, which start from the tuned shared one."""
        start = {norm: np.full(count, weight) for norm, weight in tuned.items()}
        params = {
            norm: replace(self.params[norm], lower=float(weight) / _DEEPEST_FALL)
            for norm, weight in tuned.items()
        }
        return replace(self, start=start, params=params)

    def default_tol(self) -> float:
        """Where further gains in the cross-validated loss are noise."""
        if any(weight.ndim for weight in self.start.values()):
            return 1e-3
        return 1e-4 if "l1" in self.params else 1e-6

    def term(self) -> terms.Term:
        ridge = terms.Ridge(self.params.get("l2", _TIE_BREAK * self.total), groups=self.groups)
        return ridge + terms.L1(self.params["l1"]) if "l1" in self.params else ridge
