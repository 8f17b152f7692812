"""Checks on a history of format version 1, which has no checksum: its parts must fit each other."""

from itertools import takewhile

import numpy as np

from xpdiff._core.arrays import Array
from xpdiff._tuning.coordinates import Coordinates
from xpdiff._tuning.history import Log, Step


def vetted(log: Log, coordinates: Coordinates) -> Log | None:
    """`log` less any of L-BFGS's memory that is in doubt, or None if it is damaged."""
    steps, trail = log.steps, log.trail

    def is_at(step: Step, theta: Array) -> bool:
        # Another library's exp may differ in the last digits.
        u = coordinates.u(theta)
        return all(np.allclose(step.u[name], u[name], rtol=1e-14, atol=0) for name in u)

    def has_norm(pair: tuple[Step, tuple[Array, Array]]) -> bool:
        # A gradient may have been computed again, after its norm was noted.
        step, (_, gradient) = pair
        return bool(np.isclose(np.linalg.norm(gradient), step.gradient_norm, rtol=0.1, atol=0))

    with np.errstate(all="ignore"):
        if not is_at(steps[-1], trail[-1][0]):  # Ctrl-C may come between the two notes of a step.
            trail = trail[:-1]
        newest_first = list(zip(reversed(steps), reversed(trail), strict=False))
        rows = np.array([[s.loss, s.gradient_norm, s.seconds, s.holdout] for s in steps])
        if not (
            trail
            and is_at(steps[0], coordinates.start)
            and all(is_at(step, theta) for step, (theta, _) in newest_first)
            and not any(np.isnan(coordinates.theta(step.u)).any() for step in steps)
            and np.isfinite(rows[:, :3]).all()
            and (rows[:, 1] >= 0).all()
            and (np.diff(rows[:, 2], prepend=0) >= 0).all()
        ):
            return None
        # The last gradient is not used, but computed afresh.
        kept = 1 + len(list(takewhile(has_norm, newest_first[1:])))
    return Log(steps, trail[-kept:])
