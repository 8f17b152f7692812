"""The error curves of the paper's ten algorithms, on its two problems."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import xpdiff as xd
from xpdiff._cli.harness import progress_bar
from xpdiff._cli.paper.reference import Reference, newton_reference
from xpdiff._core.arrays import Arrays, to_host

PROBLEMS = {"f1": "one weight", "fN": "one weight a feature"}
# What α* and β* are divided by.
TUNINGS = {"optimal": 1, "suboptimal": 3}
SOLVERS = {"GD": "gradient descent", "HB": "heavy-ball"}
MODES: dict[str, tuple[Any, Any]] = {
    "F": (xd.Exact, "forward"),
    "R": (xd.Exact, "reverse"),
    "FI": (xd.Inexact, "forward"),
    "RI": (xd.Inexact, "reverse"),
}
# The bound on the logistic loss's second derivative, for each choice of L.
CURVATURES = {"paper": 1.0, "tight": 0.25}


def run_all(
    A: np.ndarray, signs: np.ndarray, *, steps: int, seed: int, lipschitz: str, backend: str
) -> dict[str, Any]:
    """Every curve, at `[problem][tuning][solver]["errors"]`, beside the values that gave it."""
    objective = xd.terms.Logistic(A, signs) + xd.terms.Ridge(xd.Param("u"))
    objective = xd.to_backend(objective, backend)
    drawn = np.random.default_rng(seed).uniform(0, 5, len(A.T))
    weights: dict[str, np.ndarray] = {"f1": np.array(2.0), "fN": drawn}
    loss_curvature = CURVATURES[lipschitz] * np.linalg.norm(A, 2) ** 2

    arrays: dict[str, Any] = {}
    with progress_bar(len(PROBLEMS) * len(TUNINGS) * len(SOLVERS) * len(MODES), "run") as bar:
        for problem, u in weights.items():
            truth = newton_reference(A, signs, u)
            jacobian = partial(xd.jacobian, objective, xd.to_backend(u, backend), steps=steps)
            L, m = float(loss_curvature + u.max()), float(u.min())
            arrays[problem] = {"u": u, "L": L, "m": m, "x": truth.x, "jacobian": truth.jacobian}
            for tuning, name in product(TUNINGS, SOLVERS):
                step, momentum = (value / TUNINGS[tuning] for value in optimal(name, L, m))
                run = partial(jacobian, solver=_solver(name, step, momentum))
                errors: Arrays = {}
                for mode in MODES:
                    errors |= _curves(run, mode, steps, truth)
                    bar.update()
                arrays[problem].setdefault(tuning, {})[name] = {
                    "step": step,
                    "momentum": momentum,
                    "rate_bound": rate(step, momentum, np.array([m, L])),
                    "rate": rate(step, momentum, np.linalg.eigvalsh(truth.hessian)),
                    "errors": errors,
                }
    return arrays


def optimal(solver: str, L: float, m: float) -> tuple[float, float]:
    """The step α* and the momentum β*."""
    if solver == "GD":
        return 2 / (L + m), 0.0
    total = math.sqrt(L) + math.sqrt(m)
    return 4 / total**2, ((math.sqrt(L) - math.sqrt(m)) / total) ** 2


def rate(step: float, momentum: float, curvatures: np.ndarray) -> float:
    """The factor by which one step shrinks the error, at the worst of these curvatures λ.

    It is the larger root of q² − (1 + β − αλ) q + β.
    """
    half = np.abs(1 + momentum - step * curvatures) / 2
    return float(np.abs(half + np.emath.sqrt(half**2 - momentum)).max())


def _solver(name: str, step: float, momentum: float) -> Any:
    if name == "GD":
        return xd.solvers.GradientDescent(step=step)
    return xd.solvers.HeavyBall(step=step, momentum=momentum)


def _curves(run: Callable[..., Any], mode: str, steps: int, truth: Reference) -> Arrays:
    """The Jacobian's error at each step, under the name of `mode`."""
    # All four modes go through the same iterates, so the first one records them, as "x".
    watched = {"derivative": (mode, truth.jacobian)}
    if mode == "F":
        watched["solve"] = ("x", truth.x)
    curves = {name: np.full(steps + 1, np.nan) for name, _ in watched.values()}

    def record(iterate: Any) -> None:
        if iterate.phase in watched:
            name, target = watched[iterate.phase]
            curves[name][iterate.step] = np.linalg.norm(to_host(iterate.value) - target)

    make_mode, direction = MODES[mode]
    run(make_mode(), direction, callback=record)
    return curves
