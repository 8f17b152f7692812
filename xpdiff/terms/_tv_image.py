"""Products with total variation's Hessian on a NumPy image, and a polynomial preconditioner."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xpdiff._base.arrays import Array, Shape, Space
from xpdiff._base.preconditioners import Preconditioner
from xpdiff.terms import _tv_numpy
from xpdiff.terms._threads import in_parallel, split
from xpdiff.terms._tv_numpy import Edges

_DEGREE = 8
_TILE_PIXELS = 2**15
_LEAST_TILED_PRODUCT = 2**17


def _chebyshev_schedule(low: float, high: float) -> Array:
    """The momentum and step of each of Chebyshev's iterations, for a spectrum in (low, high)."""
    centre, radius = (high + low) / 2, (high - low) / 2
    rho, schedule = radius / centre, [(0.0, 1 / centre)]
    for _ in range(_DEGREE):
        last, rho = rho, 1 / (2 * centre / radius - rho)
        schedule.append((rho * last, 2 * rho / radius))
    return np.array(schedule, np.float32)


# Each difference couples three pixels, so no eigenvalue exceeds 3 under a unit diagonal.
_SCHEDULE = _chebyshev_schedule(3 / _DEGREE**2, 3.0)


class ImageHessian:
    """Runs on the kernels of the `fast` extra if it is given them, and on NumPy otherwise."""

    def __init__(self, kernels: Any, shape: Shape, *fields: Array) -> None:
        self._stencils = kernels or _tv_numpy
        # NumPy's short calls would spend their time on passing the GIL around.
        self._is_threaded = kernels is not None
        self._shape, self._columns = shape, shape[1]
        self._edges: Edges = self._stencils.couplings(*fields)

    def product(self, batch: Array) -> Array:
        if batch.size < _LEAST_TILED_PRODUCT and len(batch) == 1:
            flat = self._stencils.product(self._edges, self._columns, batch.ravel())
            return flat.reshape(batch.shape)
        return _each(partial(self._in_tiles, self._stencils.product, 1, self._edges), batch)

    def diagonal(self) -> Array:
        return self._stencils.diagonal(self._edges, self._columns).reshape(self._shape)

    def invert(self, space: Space, shift: Array) -> Preconditioner | None:
        """A polynomial in H + diag(shift). Its steps cost far less than those of CG."""
        diagonal = (self.diagonal() + shift).ravel()
        least, largest = float(diagonal.min()), float(diagonal.max())
        if not least > 1e-20 * largest:
            return None
        scale = 1 / np.sqrt(diagonal)
        edges = self._stencils.scale_edges(self._edges, self._columns, scale)

        def solve(out: Array, flat: Array) -> None:
            # Brings the right-hand side within the range of single precision.
            unit = 1 / (float(scale[0]) * (space.norm(flat) or 1.0))
            steps = partial(self._stencils.chebyshev, unit=unit, schedule=_SCHEDULE)
            self._in_tiles(steps, _DEGREE, edges, out, flat, scale)

        return Preconditioner(
            partial(_each, solve),
            lambda v: v / scale.reshape(self._shape),
            floor=float(shift.min()) / largest,
        )

    def _in_tiles(
        self, stencil: Callable[..., Array], reach: int, edges: Edges, out: Array, *images: Array
    ) -> None:
        """`stencil`, which looks `reach` rows away, on bands of rows that stay in the cache."""
        rows, n = self._shape
        height = max(12 * reach, _TILE_PIXELS // n)
        firsts = range(0, rows, height)

        def run(tiles: slice) -> None:
            for first in firsts[tiles]:
                last = min(first + height, rows)
                top, bottom = max(first - reach, 0), min(last + reach, rows)
                near = tuple(part[top * n : (bottom + 2) * n] for part in edges)
                tile = stencil(near, n, *(image[top * n : bottom * n] for image in images))
                out[first * n : last * n] = tile[(first - top) * n : (last - top) * n]

        in_parallel(run, split(len(firsts)) if self._is_threaded else [slice(None)])


def _each(write: Callable[[Array, Array], None], batch: Array) -> Array:
    # NumPy adds other terms in place to a result that owns its memory.
    results = np.empty(batch.shape, batch.dtype)
    for out, image in zip(results, batch, strict=True):
        write(out.ravel(), image.ravel())
    return results
