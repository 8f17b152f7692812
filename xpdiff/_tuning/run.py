"""One tuning run: it records each step, keeps the best, and decides when to stop."""

import time
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from xpdiff._api.call import warn
from xpdiff._tuning.descent import Descent, Trial
from xpdiff._tuning.history import HistoryFile, Log, Step
from xpdiff._tuning.landscape import Landscape

Status: TypeAlias = Literal["converged", "stopped early", "budget spent", "interrupted", "blocked"]


class Run:
    """Starts, or resumes from `file`.

    Attributes:
        best: The trial with the least held-out loss; the latest, if nothing is held out.
    """

    def __init__(
        self, landscape: Landscape, file: HistoryFile | None, tol: float, patience: float
    ) -> None:
        self._landscape, self._file, self._patience = landscape, file, patience
        log, coordinates = file.read() if file else Log(), landscape.coordinates
        self.steps = log.steps
        self._origin = time.perf_counter() - (log.steps[-1].seconds if log.steps else 0.0)
        self._descent = Descent(landscape.probe, coordinates.lower, coordinates.upper, tol)
        self._descent.trail.extend(log.trail[:-1])
        self._first = self.best = landscape.start(
            log.trail[-1][0] if log.trail else coordinates.start
        )
        self._descent.trail.append((self.best.theta, self.best.gradient))
        if self.steps and self._since_best():
            self.best = landscape.start(coordinates.theta(self.steps[-1 - self._since_best()].u))

    def finish(self, max_steps: int, show: Callable[[Step], None]) -> Status:
        try:
            return self._descend(max_steps, show)
        except KeyboardInterrupt:
            return "interrupted"
        finally:
            if self._file and self.steps:
                self._file.write(self.steps, self._descent.trail, final=True)

    def _descend(self, max_steps: int, show: Callable[[Step], None]) -> Status:
        if not self.steps:
            show(self._record(self._first))
        trials = self._descent.run(self._first, self._landscape.sparsifiers)
        while self._since_best() < self._patience:
            if len(self.steps) > max_steps:
                return "budget spent"
            if trial := next(trials, None):
                show(self._record(trial))
            elif self._descent.is_blocked:
                warn(
                    "tune stopped early, because the solve failed at every further u that it "
                    "tried. Bound the parameters with Param(name, lower=, upper=)."
                )
                return "blocked"
            else:
                return "converged"
        return "stopped early"

    def _record(self, trial: Trial) -> Step:
        step = Step(
            self._landscape.coordinates.u(trial.theta),
            trial.evaluation.loss,
            trial.evaluation.holdout,
            float(np.linalg.norm(trial.gradient)),
            time.perf_counter() - self._origin,
        )
        self.steps.append(step)
        if not self._since_best():
            self.best = trial
        if self._file:
            self._file.write(self.steps, self._descent.trail, final=False)
        return step

    def _since_best(self) -> int:
        holdouts = np.array([step.holdout for step in self.steps])
        return 0 if np.isnan(holdouts).all() else len(holdouts) - 1 - int(np.nanargmin(holdouts))
