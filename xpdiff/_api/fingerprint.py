"""Notices that a problem's data or functions have changed between two uses."""

import numpy as np

from xpdiff._api.bound import Bound
from xpdiff._api.identity import probe
from xpdiff._api.request import Request
from xpdiff._core.arrays import Array, Space, namespace, to_host
from xpdiff._core.errors import InputError
from xpdiff._core.kinds import is_operator

_SAMPLES = 1021


class Fingerprint:
    """Of data that is too large to copy, and of what the user's own code computes."""

    def __init__(self, request: Request, *, of_data: bool = True, near: Array = None) -> None:
        """The code is tried `near` that x, or else near the start."""
        self._request, self._of_data = request, of_data
        self._near = None if near is None else 1 * (near[0, ...] if request.batch else near)
        self._data, self._probes = self._take(request)

    def _take(self, request: Request) -> tuple[list[Array], Array]:
        stored = [each.entries for each in request.data if not is_operator(each.array)]
        with request.space.active():
            data = [_summary(array) for array in stored if self._of_data]
        probes: list[float] = []
        if any(leaf._runs_users_code for leaf in request.leaves()):
            bound = Bound(request.part(0) if request.batch else request)
            bound.x0 = bound.x0 if self._near is None else self._near
            probes = probe(bound) + (probe(bound, request.outer) if request.outer else [])
        return data, np.reshape(probes, (-1, 2)).T

    def check(self, consequence: str) -> None:
        data, (probes, _) = self._take(self._request)
        before, allowed = self._probes
        pairs = zip(data, self._data, strict=True)
        is_same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        is_close = np.isclose(probes, before, 0, np.nan_to_num(allowed, posinf=0), equal_nan=True)
        if not (is_same and is_close.all()):
            raise has_changed(consequence)


def has_changed(consequence: str) -> InputError:
    return InputError(f"The problem's data or functions have changed since the call, {consequence}")


def _summary(array: Array) -> Array:
    """Some entries, which show a refill or a shuffle, and the sums that show any one change."""
    xp, space = namespace(array), Space.of(array)
    flat = space.flat(array)
    sample = to_host(flat[:: flat.shape[0] // _SAMPLES + 1]).astype(float)
    is_number = not xp.isdtype(array.dtype, "bool")
    return np.append(sample, to_host(xp.sum(flat) if is_number else xp.count_nonzero(flat)))
