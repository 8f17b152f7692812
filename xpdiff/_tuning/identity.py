"""What must be the same for a tuning run to be resumed."""

from xpdiff._api.identity import digest, probe
from xpdiff._core.described import Described
from xpdiff._tuning.landscape import Landscape


class TuningIdentity:
    """The `RunIdentity` of a history: its folds at the starting u and x0, and its settings."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        # Only the user's functions can be other than convex, so that x0 picks the minimiser.
        leaves = (leaf for fold in landscape.folds for leaf in fold.problem._leaves())
        self._start_matters = any(leaf._reads_all_of_u for leaf in leaves)

    def __call__(self, version: int) -> dict[str, str]:
        landscape = self._landscape
        bound = landscape.bind(landscape.folds[0])
        u, names = sorted(bound.binding.u.items()), bound.binding.wanted
        folds = [
            Described("Fold", problem=fold.problem, outer=fold.outer, holdout=fold.holdout)
            for fold in landscape.folds
        ]
        if version == 1:
            limits = landscape.coordinates.lower, landscape.coordinates.upper
            return {"call": digest([folds, u, names, landscape.shrink, *limits], 1)}
        bounds = sorted({(p.name, p.lower, p.upper) for p in landscape.params if p.name in names})
        parts = {
            "data": folds,
            "u": u,
            "settings": [names, landscape.shrink, bounds],
            "start": bound.x0 if self._start_matters else None,
        }
        return {name: digest(part, version) for name, part in parts.items()}

    def probe(self) -> list[float]:
        found = []
        for fold in self._landscape.folds:
            bound = self._landscape.bind(fold)
            if not self._start_matters:
                bound.x0 = bound.space.zeros(bound.binding.shape)
            for term in filter(None, (fold.problem, fold.outer, fold.holdout)):
                found += probe(bound, term)
        return found
