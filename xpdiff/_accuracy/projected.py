"""Projected Newton steps within a box. They keep x's shape, and so its preconditioner."""

import math
from collections.abc import Iterator
from typing import cast

from xpdiff._accuracy.newton import Newton
from xpdiff._core import policy
from xpdiff._core.arrays import Array
from xpdiff._linalg.inverse import Inverse
from xpdiff._problem.support import Boxed, BoxedPoint


def projected_steps(f: Boxed, x0: Array, rtol: float) -> Iterator[tuple[Array, bool]]:
    """Yield each x, and whether it has arrived. The steps end early if they get nowhere."""
    newton, xp = Newton(point := f.at(x0), Inverse(f.domain)), f.space.xp
    fewest, idle = math.inf, 0
    while idle < policy.IDLE_PROJECTED_STEPS:
        move, before, point = newton.move(), point, cast(BoxedPoint, newton.point)
        if not math.isfinite(move.length) or point is before or newton.inverse.defect:
            return
        if changes := float(xp.sum(xp.abs(point.held - before.held))):
            newton.inverse.forget()
        is_near = move.trusted and move.length * move.shrinkage <= rtol * move.size
        yield point.x, is_near and not changes
        idle += changes >= fewest if changes else not move.is_ordinary
        fewest = min(fewest, changes or fewest)
