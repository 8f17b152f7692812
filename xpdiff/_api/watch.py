"""The user's callback and progress bars."""

from collections.abc import Callable
from typing import Any, Literal

from xpdiff._api.results import Iterate
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.optional import require


class Watcher:
    """Passes iterates on. `like_x` and `present` lay them out; `totals` are the phases' lengths."""

    def __init__(
        self,
        callback: Callable[[Iterate], object] | None,
        progress: bool,
        like_x: Callable[[Array], Any],
        present: Callable[[Arrays], Any],
        totals: dict[str, int | None],
    ) -> None:
        self._callback, self._present, self._totals = callback, present, totals
        self._like_x = like_x
        self._tqdm = require("tqdm.auto", "progress", "A progress bar").tqdm if progress else None
        self._bars: dict[str, Any] = {}

    def solve(self, step: int, x: Array) -> None:
        self._tick("solve", step)
        if self._callback:
            self._callback(Iterate("solve", step, self._like_x(x)))

    def derivative(self, step: int, read: Callable[[], Arrays]) -> None:
        self._tick("derivative", step)
        if self._callback:
            self._callback(Iterate("derivative", step, self._present(read())))

    def _tick(self, phase: Literal["solve", "derivative"], step: int) -> None:
        if self._tqdm:
            if phase not in self._bars:
                self._bars[phase] = self._tqdm(desc=phase, total=self._totals[phase], unit="step")
            self._bars[phase].update(step - self._bars[phase].n)

    def close(self) -> None:
        for bar in self._bars.values():
            bar.close()
