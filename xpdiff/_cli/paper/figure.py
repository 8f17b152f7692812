"""Figure 1, from a result alone."""

from typing import Any

import numpy as np

from xpdiff._cli.harness import Result
from xpdiff._cli.paper.runs import MODES, PROBLEMS, SOLVERS
from xpdiff._cli.paper.table import MODE_NAMES, caption, steps_needed

# Told apart with any common kind of colour blindness.
_COLOURS = {
    "GD": {"x": "#0072b2", "F": "#6bb8e6", "R": "#6bb8e6", "FI": "#0072b2", "RI": "#0072b2"},
    "HB": {"x": "#c44601", "F": "#f0a830", "R": "#f0a830", "FI": "#c44601", "RI": "#c44601"},
}
_MARKERS = {"R": "s", "RI": "o"}
_KEY = (
    "A steeper curve is a faster method; one that levels off below 1e-11 has reached round-off.\n"
    "Exact modes differentiate every step, and inexact modes use the last iterate alone. "
    "The black lines predict slopes, not heights."
)


def draw(result: Result, figure: Any) -> None:
    """Errors of the iterates above and of the Jacobians below, with optimal parameters."""
    figure.set_size_inches(11.5, 7.8)
    title = "How fast two solvers reach a logistic regression's fit, and its derivative"
    figure.suptitle(f"{title}\n{caption(result)}", parse_math=False)
    figure.supxlabel(_KEY, fontsize="medium", color="0.25")
    top, bottom = figure.subplots(2, 2, sharex=True, sharey=True)
    for problem, iterates, jacobians in zip(PROBLEMS, top, bottom, strict=True):
        runs = result.arrays[problem]["optimal"]
        for solver, run in runs.items():
            _draw_errors(iterates, solver, run, ("x",))
            _draw_errors(jacobians, solver, run, tuple(MODES))
        for solver, run in runs.items():
            _draw_rates(iterates, jacobians, run, with_labels=solver == "GD")
        iterates.set_title(_title(problem, result.arrays[problem]), fontsize="medium")
        jacobians.set_xlabel("step $k$")

    top[0].set_ylabel(r"error of the fit, $\|x_k - x^*\|$")
    bottom[0].set_ylabel(r"error of the Jacobian $dx/du$, $\|J_k - J^*\|_F$")
    top[0].set(xlim=(0, result.settings["steps"]), ylim=_error_range(result))
    for axes in (top[1], bottom[1]):
        axes.legend(loc="center left", bbox_to_anchor=(1.03, 0.5))


def _title(problem: str, values: dict[str, Any]) -> str:
    descent, ball = (steps_needed(values["optimal"][solver]["rate_bound"]) for solver in SOLVERS)
    return (
        f"$f_{problem[1]}$: {PROBLEMS[problem]}\n"
        f"Steps to six digits, by $L/m$ = {values['L'] / values['m']:,.0f} alone:\n"
        f"gradient descent {descent}; heavy-ball {ball}"
    )


def _draw_errors(axes: Any, solver: str, run: dict[str, Any], modes: tuple[str, ...]) -> None:
    for mode in modes:
        errors = run["errors"][mode]
        style: dict[str, Any] = {"linewidth": 1.1 if solver == "HB" else 1.8}
        if mode in _MARKERS:
            # Markers leave the forward curve visible where the two coincide.
            every = max(len(errors) // 20, 1)
            style = {"linestyle": "", "marker": _MARKERS[mode], "markevery": every}
            style |= {"markersize": 4.5, "markerfacecolor": "none"}
        label = SOLVERS[solver] if mode == "x" else f"{SOLVERS[solver]}, {MODE_NAMES[mode]}"
        axes.semilogy(errors, color=_COLOURS[solver][mode], label=label, **style)


def _draw_rates(iterates: Any, jacobians: Any, run: dict[str, Any], with_labels: bool) -> None:
    """The theory's slopes. It leaves their heights open."""
    errors = run["errors"]
    k = np.arange(len(errors["x"]))
    start, q, rho = errors["x"][0], run["rate_bound"], run["rate"]
    exact = _rested_on(errors["F"], (1 + (1 - rho) * k) * rho**k)
    predictions = [
        (iterates, start * q**k, "--", "rate $q^k$, from the curvature's\nbounds $m$ and $L$"),
        (iterates, start * rho**k, ":", "rate $\\rho^k$, from the true\ncurvature at $x^*$"),
        (jacobians, errors["FI"][0] * rho**k, ":", r"rate $\rho^k$, for inexact"),
        (jacobians, exact, "-.", r"rate $k\,\rho^k$, for exact"),
    ]
    for axes, curve, dashes, label in predictions:
        axes.plot(curve, dashes, color="0.15", linewidth=0.9, label=label if with_labels else None)


def _rested_on(errors: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`shape`, scaled to touch the later errors from above. Those near round-off do not count."""
    steps = np.flatnonzero(shape > 1e-9)
    later = steps[len(steps) // 2 :]
    return np.asarray(shape * np.max(errors[later] / shape[later]))


def _error_range(result: Result) -> tuple[float, float]:
    """Limits that fit the measured curves. The predictions fall on far below round-off."""
    runs = [run for problem in PROBLEMS for run in result.arrays[problem]["optimal"].values()]
    errors = np.concatenate([curve for run in runs for curve in run["errors"].values()])
    errors = errors[errors > 0]
    return (errors.min() / 3, errors.max() * 3) if errors.size else (1e-16, 1.0)
