"""The time and memory of one derivative, as the steps K and the unknowns N grow."""

from ._case import MODES, SOLVERS, Case
from ._suite import BACKENDS, Timed, sized, skip_unless_available


class _Cost(Timed):
    def prepare(self, mode: str, solver: str, backend: str, *, steps: int, size: int) -> None:
        skip_unless_available(backend)
        self.case, self.steps = Case(size, backend), steps
        self.case.differentiate(mode, solver, steps=2)

    def time_derivative(self, mode: str, solver: str, *_: object) -> None:
        self.case.differentiate(mode, solver, steps=self.steps)

    def peakmem_derivative(self, mode: str, solver: str, *_: object) -> None:
        self.case.differentiate(mode, solver, steps=self.steps)

    def track_allocated(self, mode: str, solver: str, *_: object) -> int:
        """The call's own peak. In `peakmem`, the interpreter and its imports can hide a change."""
        return self.case.peak_bytes(mode, solver, steps=self.steps)

    track_allocated.unit = "bytes"


class Steps(_Cost):
    param_names = ("mode", "solver", "backend", "K")
    params = (MODES, SOLVERS, BACKENDS, sized((100, 400, 1600), smoke=(40,)))

    def setup(self, mode: str, solver: str, backend: str, steps: int) -> None:
        self.prepare(mode, solver, backend, steps=steps, size=sized(10_000, smoke=10))


class Size(_Cost):
    param_names = ("mode", "solver", "backend", "N")
    params = (MODES, SOLVERS, BACKENDS, sized((200, 2000, 20_000), smoke=(20,)))

    def setup(self, mode: str, solver: str, backend: str, size: int) -> None:
        self.prepare(mode, solver, backend, steps=sized(100, smoke=10), size=size)
