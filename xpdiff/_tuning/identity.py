"""What must be the same for a tuning run to be resumed."""

from typing import Any

from xpdiff._api.identity import digest, probe
from xpdiff._core.described import Described
from xpdiff._tuning.landscape import Landscape


class TuningIdentity:
    """The `RunIdentity` of a history: its folds at the starting u and x0, and its settings."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape
        # Only the user's functions can be other than convex, so that x0 picks the minimiser.
        leaves = (leaf for fold in landscape.folds for leaf in fold.problem._leaves())
        options = landscape.folds[0].options
        # Run to `rtol`, every solver gives the same loss.
        steps = options.run.get("steps")
        self._path: list[Any] = [] if steps is None else [steps, options.run.get("solver")]
        self._start_matters = bool(self._path) or any(leaf._reads_all_of_u for leaf in leaves)
        self._path += filter(None, [options.run.get("smoothing")])

    def __call__(self, version: int) -> dict[str, str]:
        landscape = self._landscape
        bound = landscape.bind(0)
        u, names = sorted(bound.binding.u.items()), bound.binding.wanted
        folds = [
            Described("Fold", problem=fold.problem, outer=fold.outer, holdout=fold.holdout)
            for fold in landscape.folds
        ]
        if version == 1:
            limits = landscape.coordinates.lower, landscape.coordinates.upper
            return {"call": digest([folds, u, names, landscape.shrink, *limits, *self._path], 1)}
        bounds = sorted({(p.name, p.lower, p.upper) for p in landscape.params if p.name in names})
        parts = {
            "data": folds,
            "u": u,
            "settings": [names, landscape.shrink, bounds, *self._path],
            "start": self._starts() if self._start_matters else None,
        }
        return {name: digest(part, version) for name, part in parts.items()}

    def _starts(self) -> Any:
        """One array, if all folds have the same."""
        starts = [self._landscape.bind(k).x0 for k in range(len(self._landscape.folds))]
        return starts if self._landscape.has_own_starts else starts[0]

    def probe(self) -> list[float]:
        found = []
        for index, fold in enumerate(self._landscape.folds):
            bound = self._landscape.bind(index)
            if not self._start_matters:
                bound.x0 = bound.space.zeros(bound.binding.shape)
            for term in filter(None, (fold.problem, fold.outer, fold.holdout)):
                found += probe(bound, term)
        return found
