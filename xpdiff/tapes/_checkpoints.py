"""The tape that keeps a few states and recomputes the rest, on Griewank's binomial schedule.

The schedule is the one function `_stride`. `checkpoint_schedules` gives the same step counts, but
its `Revolve` takes half a minute to plan 2,000 steps, and its other classes run once, for a length
fixed beforehand. `pyrevolve` needs that length too, and a C++ compiler to install.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from math import comb

from xpdiff._core.arrays import State
from xpdiff._core.inputs import check_count
from xpdiff._store.stored import RunIdentity
from xpdiff._store.tape import Recording, Tape, Trajectory
from xpdiff.tapes._capacity import check_fits

ALTERNATIVES = "Keep fewer states, or pass Exact(tape=tapes.HDF5(path)) to keep them on disk."


@dataclass(frozen=True)
class Checkpoints(Tape):
    """Keep a fixed number of solver states, and recompute the others on the way back.

    No step is taken more than r + 1 times in a run of up to C(states + r, r) steps.

    Attributes:
        states: How many to keep, the start included.
    """

    states: int

    def __post_init__(self) -> None:
        check_count("states", self.states, least=1)

    def _open(self, identity: RunIdentity) -> AbstractContextManager[Recording]:
        return nullcontext(_Recomputed(int(self.states)))


class _Recomputed(Recording):
    def __init__(self, slots: int) -> None:
        self._slots = slots

    def begin(self, trajectory: Trajectory) -> None:
        self._run = trajectory
        self._steps, self._state = 0, trajectory.start
        self._saved = [(0, trajectory.start)]
        self._check_fits(trajectory.planned or 0)
        # With the length known, the solve itself is the first pass of the walk back.
        self._marks = set(_stops(0, (trajectory.planned or 0) - 1, self._slots))

    def advance(self, steps: int) -> State:
        step, observe, marks, state = self._run.step, self._run.observe, self._marks, self._state
        for k in range(self._steps + 1, steps + 1):
            state = step(state, k - 1)
            if k in marks:
                self._saved.append((k, state))
            observe(k, state[0])
        self._steps, self._state = steps, state
        return state

    def backwards(self) -> Iterator[State]:
        if self._run.planned is None:
            self._check_fits(self._steps)
        step, saved = self._run.step, self._saved
        for wanted in reversed(range(self._steps)):
            while saved[-1][0] > wanted:
                saved.pop()
            k, state = saved[-1]
            for stop in _stops(k, wanted, self._slots - len(saved) + 1):
                for taken in range(k, stop):
                    state = step(state, taken)
                k = stop
                saved.append((k, state))
            del saved[self._slots :]
            yield state

    def _check_fits(self, steps: int) -> None:
        iterates = min(self._slots * len(self._run.start), steps)
        check_fits(iterates, self._run, ALTERNATIVES)


def _stops(k: int, wanted: int, slots: int) -> Iterator[int]:
    """Where to save on the way from state k, which fills one of the slots, up to `wanted`.

    The last stop is `wanted` itself, the state in hand, which needs no slot.
    """
    while k < wanted:
        k += _stride(wanted + 1 - k, slots)
        slots -= 1
        yield k


def _stride(length: int, slots: int) -> int:
    """How far to go before saving, so as to reverse `length` states in the fewest steps.

    With s slots and r passes, C(s + r, s) states can be reversed. Those before the new checkpoint
    will have had one of their passes; those from it on have one slot fewer.
    """
    if slots <= 1:
        return length - 1
    passes = 1
    while comb(slots + passes, slots) < length:
        passes += 1
    return min(comb(slots + passes - 1, slots), length - comb(slots + passes - 2, slots - 1))
