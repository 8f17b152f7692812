"""A layer's runs on arrays that have values."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpdiff._api.answer import complain
from xpdiff._api.asks import Ask
from xpdiff._api.bound import Bound
from xpdiff._api.fingerprint import Fingerprint, has_changed
from xpdiff._api.options import Options
from xpdiff._api.request import Request
from xpdiff._api.route import answer
from xpdiff._bridge.layer import Layer, Operation
from xpdiff._core.arrays import Array, Arrays, Space, beside, to_host
from xpdiff._lockstep.lanes import Lanes

_OUTDATED = (
    "so the derivative would be another problem's. Take the backward pass first, or pass what "
    "changes in u."
)


class Direct:
    """Between a solve and its derivative, the user may overwrite data or rebind a closure.

    If it `guards` against that, it runs on copies of light data, and refuses any other change.
    """

    def __init__(self, layer: Layer, *, guards: bool) -> None:
        template, self._guards = layer.template, guards
        self._seen: Fingerprint | None = None
        self._is_sure = any(leaf._runs_users_code for leaf in template.request.leaves())
        self.is_light = template.request.is_light(layer.binding.shape)
        if guards and self.is_light:
            layer = replace(layer, template=template.with_copies())
        self.layer = layer

    def __call__(self, operation: Operation, operands: Sequence[Array]) -> list[Array]:
        with beside(operands[0]):
            return self.layer.apply(operation, operands, self._run)

    def _run(
        self, request: Request, ask: Ask, options: Options, is_lost: Array | None
    ) -> tuple[Array, Arrays]:
        if ask.direction and self._seen:
            self._seen.check(_OUTDATED)
        for given in [*request.u.values(), *request.start.values()]:
            if not given.is_batched:
                given.check_values()
        found = answer(bound := Bound(request), ask, options)
        if self._guards and not ask.direction:
            self._seen = Fingerprint(request, of_data=not self.is_light, near=found.x)
            self._is_sure &= not found.complaints
        elif (
            self._guards
            and self._is_sure
            and options.is_warm
            and _has_moved(bound, found.x, options)
        ):
            raise has_changed(_OUTDATED)
        complaints = found.complaints
        if complaints and is_lost is not None:
            lost = np.flatnonzero(to_host(is_lost))
            complaints = {index: cause for index, cause in complaints.items() if index not in lost}
        complain(complaints, request.batch[0] if request.batch else None)
        return found.x, found.value


def _has_moved(bound: Bound, x: Array, options: Options) -> bool:
    """Whether a run that started from an earlier solution has found another."""
    given = next(iter(bound.request.start.values())).array
    least = math.sqrt(Space.of(given).eps)
    with bound.space.active():
        lanes, rtol = Lanes(bound.space), max(options.rtol(bound.space), least)
        move, size = (lanes.norm(each[None, ...]) for each in (x - bound.x0, x))
        return bool(lanes.xp.any(move > 10 * rtol * size + least))
