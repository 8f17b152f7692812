"""The tape that keeps every iterate where it was computed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice

from xpdiff._core.arrays import State
from xpdiff._store.stored import RunIdentity
from xpdiff._store.tape import Recording, Tape, Trajectory
from xpdiff.tapes._capacity import check_fits

ALTERNATIVES = (
    "Pass Exact(tape=tapes.HDF5(path)) to keep them on disk, or Exact(tape=tapes.Checkpoints(30)) "
    "to recompute them. Inexact() and forward mode need no tape."
)


@dataclass(frozen=True)
class Memory(Tape):
    """Keep every iterate on its device: the fastest tape, and the default.

    A tape that would not fit in the memory available is refused before its steps are taken.
    """

    def _open(self, identity: RunIdentity) -> AbstractContextManager[Recording]:
        return nullcontext(_InMemory())


class _InMemory(Recording):
    def begin(self, trajectory: Trajectory) -> None:
        self._run = trajectory
        self._states = [trajectory.start]
        self._room = 0
        self._reserve(trajectory.planned or 0)

    def advance(self, steps: int) -> State:
        self._reserve(steps)
        step, observe, keep = self._run.step, self._run.observe, self._states.append
        state = self._states[-1]
        for k in range(len(self._states), steps + 1):
            state = step(state, k - 1)
            keep(state)
            observe(k, state[0])
        return state

    def backwards(self) -> Iterator[State]:
        return islice(reversed(self._states), 1, None)

    def _reserve(self, steps: int) -> None:
        """Check that there is room for `steps` steps in all."""
        if steps > self._room:
            check_fits(steps, self._run, ALTERNATIVES, held=len(self._states) - 1)
            self._room = steps
