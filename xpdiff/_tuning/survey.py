"""The outer loss at given values of u, to choose a start among them."""

import math
from collections.abc import Iterator, Sequence

from xpdiff._api.options import Options
from xpdiff._core.arrays import Arrays, to_host
from xpdiff._tuning.descent import LOOSE_RTOL
from xpdiff._tuning.folds import evaluator
from xpdiff._tuning.landscape import Landscape
from xpdiff._tuning.tune import Terms, take_folds


def survey(problem: Terms, us: Sequence[Arrays], outer: Terms) -> Iterator[float]:
    """Each solve starts from the last. One that fails gives infinity."""
    folds, near = take_folds(problem, outer, None, Options.take(None, {})), None
    with evaluator(folds, None) as evaluate:
        landscape = Landscape(folds, us[0], None, None, 0.0, evaluate)
        for u in us:
            theta = landscape.coordinates.theta({name: to_host(part) for name, part in u.items()})
            trial = landscape.probe(theta, near, LOOSE_RTOL)
            near = trial or near
            yield trial.merit if trial else math.inf
