"""The function of θ that `tune` minimises."""

import math
from dataclasses import replace
from typing import Any

from xpdiff._api.binding import Bound
from xpdiff._api.call import warn
from xpdiff._api.functions import Names
from xpdiff._api.identity import Described, digest
from xpdiff._base.arrays import Array, Arrays, to_host
from xpdiff._base.errors import InputError, SolveError
from xpdiff._tuning.coordinates import Coordinates
from xpdiff._tuning.descent import LOOSE_RTOL, Trial
from xpdiff._tuning.folds import Evaluator, Fold, Warm
from xpdiff._tuning.history import Step
from xpdiff.terms import L1, GroupL1
from xpdiff.terms._param import Param


class Landscape:
    """The outer loss of all folds, plus the pull of `shrink`.

    Attributes:
        sparsifiers: 1 for the entries of θ that are logarithms of L1 or GroupL1 weights.
    """

    def __init__(
        self, folds: list[Fold], u: Any, x0: Any, wrt: Names, shrink: float, evaluate: Evaluator
    ) -> None:
        self._folds, self._shrink, self._evaluate = folds, shrink, evaluate
        self._bound = bound = Bound(folds[0].problem, u, x0, wrt, folds[0].outer)
        self._cold = [Warm(x0)] * len(folds)
        self._names = bound.binding.wanted
        if not self._names:
            raise InputError('There is nothing to tune. Mark an argument with Param("u").')
        terms = [term for fold in folds for term in (fold.problem, fold.outer)]
        params = [a for term in terms for a in term._arguments() if isinstance(a, Param)]
        start = {name: to_host(bound.binding.u[name]).astype(float) for name in self._names}
        leaves = folds[0].problem._leaves()
        penalties = [
            (leaf, leaf._weight.name) for leaf in leaves if isinstance(leaf._weight, Param)
        ]
        self.coordinates = Coordinates(start, params, {name for _, name in penalties})
        names = {name for leaf, name in penalties if isinstance(leaf, L1 | GroupL1)}
        self.sparsifiers = self.coordinates.log_indicator(names)

    def identity(self) -> str:
        """What must be the same for a run to be resumed."""
        coordinates, u = self.coordinates, sorted(self._bound.binding.u.items())
        folds = [
            Described("Fold", problem=fold.problem, outer=fold.outer, holdout=fold.holdout)
            for fold in self._folds
        ]
        return digest(
            [folds, u, self._names, self._shrink, coordinates.lower, coordinates.upper], 1
        )

    def present(self, tuned: Arrays) -> Any:
        """Host values of the tuned parameters as a whole u, in the user's layout and arrays."""
        bound = self._bound
        return bound.like_u(
            bound.binding.u | {name: bound.space.asarray(a) for name, a in tuned.items()}
        )

    def present_step(self, step: Step) -> Step:
        return replace(step, u=self.present(step.u))

    def start(self, theta: Array) -> Trial:
        """A trial with no fallback: a failure here is the user's to hear of."""
        trial = self._trial(theta, self._cold, LOOSE_RTOL)
        if (status := trial.evaluation.status) != "converged":
            warn(f"tune starts from an inaccurate solve ({status}). Start from a larger penalty.")
        return trial

    def probe(self, theta: Array, near: Trial, rtol: float) -> Trial | None:
        try:
            trial = self._trial(theta, near.evaluation.warm, rtol)
        except (SolveError, InputError):
            # An InputError here means that this u, such as an overflow, has left the valid range.
            return None
        return trial if trial.evaluation.status == "converged" else None

    def _trial(self, theta: Array, warm: list[Warm], rtol: float) -> Trial:
        u = self.coordinates.u(theta)
        evaluation = self._evaluate(self.present(u), self._names, warm, rtol)
        if not math.isfinite(evaluation.loss):
            raise SolveError("The outer loss is not finite at this u.")
        spread = self.coordinates.spread(theta)
        merit = evaluation.loss + 0.5 * self._shrink * float(spread @ spread)
        gradient = self.coordinates.gradient(u, evaluation.gradient) + self._shrink * spread
        return Trial(theta, merit, gradient, evaluation)
