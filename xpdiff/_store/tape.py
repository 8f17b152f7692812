"""What the exact reverse sweep asks of a tape."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass

from xpdiff._core.arrays import Array, Space, State
from xpdiff._store.stored import RunIdentity

Settings = Mapping[str, float]


@dataclass(frozen=True)
class Trajectory:
    """A solver's run, as much of it as a tape needs to record or recompute it.

    Attributes:
        start: The state after no steps, in which every iterate is x_0.
        step: Maps state k, and k, to the next; the same state always gives the same bits.
        observe: To be called with (k, x_k) when step k is first taken, and not on a replay.
        settings: The step size and momentum in use.
        planned: The number of steps, or None in a run to `rtol`.
        slack: By what share of itself a step may come out differently in another version.
    """

    space: Space
    start: State
    step: Callable[[State, int], State]
    observe: Callable[[int, Array], None]
    settings: Settings
    planned: int | None
    slack: float = 0.0


class Recording(ABC):
    """A tape in use by one call."""

    def stored_settings(self) -> Settings | None:
        """The settings of the iterates that an earlier call left, for this call to adopt."""
        return None

    @abstractmethod
    def begin(self, trajectory: Trajectory) -> None:
        """Start on `trajectory`. A second call drops the first: the solver has backed off."""

    @abstractmethod
    def advance(self, steps: int) -> State:
        """Return the state after `steps` steps in all. `steps` never falls between calls."""

    @abstractmethod
    def backwards(self) -> Iterator[State]:
        """Yield the states K − 1, ..., 0, where K is the latest `advance`.

        A run to `rtol` may advance further afterwards, and then walk back again.
        """


class Tape(ABC):
    """Where exact reverse mode keeps the iterates. A tape holds settings, never a run's state."""

    @abstractmethod
    def _open(self, identity: RunIdentity) -> AbstractContextManager[Recording]:
        """Claim the tape for one call. Only a tape that outlives it should use `identity`."""
