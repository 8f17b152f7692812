"""What a driver is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

from xpdiff._base.arrays import Array, Arrays, Space
from xpdiff._base.errors import InputTypeError
from xpdiff._base.inputs import check_count
from xpdiff._base.objective import Linearisation, Objective
from xpdiff._sweeps.questions import Question
from xpdiff.solvers._solver import Solver
from xpdiff.tapes._tape import Tape

Status: TypeAlias = Literal[
    "converged",
    "fixed steps",
    "budget spent",
    "precision stall",
    "cycling",
    "singular Hessian",
    "kink",
]


@dataclass(frozen=True)
class Exact:
    """The derivative of the last iterate, through every step that led to it.

    Args:
        tape: Where reverse mode keeps the iterates; `tapes.Memory()` if left out.
    """

    tape: Tape | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.tape, Tape | None):
            raise InputTypeError(
                f"tape must be a tape, such as tapes.HDF5('run.tape'), not {self.tape!r}."
            )


@dataclass(frozen=True)
class Inexact:
    """The derivative from the last iterate alone. It keeps no tape, and is the default mode.

    Args:
        solver: The solver for the derivative; that of the solve if left out.
        steps: The derivative's steps. Left out, they match the solve's, or go to `rtol`.
    """

    solver: Solver | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        check_solver(self.solver)
        if self.steps is not None:
            check_count("Inexact's steps", self.steps, 0)


def check_solver(solver: object) -> None:
    if not isinstance(solver, Solver | None):
        raise InputTypeError(
            f"solver must be an instance, such as solvers.HeavyBall(), not {solver!r}."
        )


class Watch(Protocol):
    """Sees the iterates. A derivative comes as a function, as reading one may cost a product."""

    def solve(self, step: int, x: Array) -> None: ...

    def derivative(self, step: int, read: Callable[[], Arrays]) -> None: ...


@dataclass(frozen=True)
class Job:
    """One solve, and the derivative that `question` asks for, if any.

    `w0` warm-starts the default method's linear system.
    """

    objective: Objective
    x0: Array
    solver: Solver
    rtol: float
    question: Question | None = None
    mode: Exact | Inexact = field(default_factory=Inexact)
    steps: int | None = None
    max_steps: int | None = None
    w0: Array = None
    watch: Watch | None = None
    identity: Any = None


@dataclass(frozen=True)
class Guess:
    """An x and the derivative there. If none is asked for, `value` holds x."""

    point: Linearisation
    w: Array
    value: Arrays
    steps: int
    linear_steps: int


@dataclass(frozen=True)
class Leg:
    """How the solve, or the derivative, went."""

    solver: Solver
    steps: int
    status: Status


@dataclass(frozen=True)
class Outcome:
    """A job's result. `error` is that of `value`, or of x if no derivative was asked for.

    `best` is the better guess by which the default method judged it.
    """

    point: Linearisation
    solve: Leg
    derivative: Leg
    value: Arrays
    error: float | None
    best: Guess | None = None


def size(space: Space, value: Arrays) -> float:
    return space.norm(*value.values())


def distance(space: Space, a: Arrays, b: Arrays) -> float:
    return space.norm(*(a[name] - b[name] for name in a))
