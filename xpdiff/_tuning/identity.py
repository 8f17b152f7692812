"""What must be the same for a tuning run to be resumed."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

from xpdiff._api.binding import Bound
from xpdiff._api.identity import digest, probe
from xpdiff._core.described import Described
from xpdiff._problem.param import Param
from xpdiff._tuning.coordinates import Coordinates
from xpdiff._tuning.folds import Fold


@dataclass(frozen=True)
class TuningIdentity:
    """`bind` gives a fold at the starting u and x0."""

    folds: list[Fold]
    bind: Callable[[Fold], Bound]
    params: list[Param]
    shrink: float
    coordinates: Coordinates

    def __call__(self, version: int) -> dict[str, str]:
        bound = self.bind(self.folds[0])
        u, names = sorted(bound.binding.u.items()), bound.binding.wanted
        folds = [
            Described("Fold", problem=fold.problem, outer=fold.outer, holdout=fold.holdout)
            for fold in self.folds
        ]
        if version == 1:
            limits = self.coordinates.lower, self.coordinates.upper
            return {"call": digest([folds, u, names, self.shrink, *limits], 1)}
        bounds = sorted({(p.name, p.lower, p.upper) for p in self.params if p.name in names})
        parts = {
            "data": folds,
            "u": u,
            "settings": [names, self.shrink, bounds],
            "start": bound.x0 if self._start_matters else None,
        }
        return {name: digest(part, version) for name, part in parts.items()}

    @property
    def _start_matters(self) -> bool:
        """Only the user's functions can be other than convex, so that x0 picks the minimiser."""
        return any(leaf._reads_all_of_u for fold in self.folds for leaf in fold.problem._leaves())

    def probe(self) -> list[float]:
        found = []
        for fold in self.folds:
            bound = copy.copy(self.bind(fold))
            if not self._start_matters:
                bound.x0 = bound.space.zeros(bound.binding.shape)
            for term in filter(None, (fold.problem, fold.outer, fold.holdout)):
                found += probe(bound, term)
        return found
