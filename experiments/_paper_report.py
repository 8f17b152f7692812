"""Table 1 and Figure 1, from a result alone."""

from itertools import product
from typing import Any

import numpy as np

from experiments._harness import Result

COLUMNS = tuple(product(("f1", "fN"), ("optimal", "suboptimal")))
# Table 1 of Mehmood and Ochs, in the order of `COLUMNS`.
PUBLISHED = {
    "GD": (9e-5, 0.06, 3e-5, 0.04),
    "HB": (4e-9, 0.01, 3e-10, 0.006),
    "GD-F": (6e-4, 0.1, 9e-5, 0.04),
    "GD-R": (6e-4, 0.1, 9e-5, 0.04),
    "HB-F": (5e-8, 0.03, 2e-9, 0.01),
    "HB-R": (5e-8, 0.03, 2e-9, 0.01),
    "GD-FI": (1e-4, 0.06, 2e-5, 0.02),
    "GD-RI": (1e-4, 0.06, 2e-5, 0.02),
    "HB-FI": (5e-9, 0.01, 2e-10, 0.003),
    "HB-RI": (5e-9, 0.01, 2e-10, 0.003),
}
PUBLISHED_STEPS = 6000

# Told apart with any common kind of colour blindness.
_COLOURS = {
    "GD": {"x": "#0072b2", "F": "#6bb8e6", "R": "#6bb8e6", "FI": "#0072b2", "RI": "#0072b2"},
    "HB": {"x": "#c44601", "F": "#f0a830", "R": "#f0a830", "FI": "#c44601", "RI": "#c44601"},
}
_BOUNDS = {"paper": "the paper's L", "tight": "tight L"}
_MARKERS = {"R": "s", "RI": "o"}
_TITLES = {"f1": "$f_1$: one weight", "fN": "$f_N$: one weight a feature"}


def final_errors(result: Result, algorithm: str) -> list[float]:
    """One row of Table 1."""
    solver, _, mode = algorithm.partition("-")
    return [result.arrays[p][tuning][solver]["errors"][mode or "x"][-1] for p, tuning in COLUMNS]


def describe(result: Result) -> str:
    settings = result.settings
    compare = settings["is_banknote"] and not settings["standardised"]
    lines = [f"{_caption(result)}, on {settings['backend']}"]
    for problem in _TITLES:
        values = result.arrays[problem]
        runs = values["optimal"]
        rates = ", ".join(f"{name} {1 - run['rate_bound']:.2g}" for name, run in runs.items())
        lines.append(f"  {problem}: L = {values['L']:.6g}, m = {values['m']:.4g}; 1 - q: {rates}")

    lines += ["", f"Table 1. Distance from the Newton reference after {settings['steps']} steps"]
    if compare:
        lines.append(f"(in brackets, the published figure for {PUBLISHED_STEPS} steps)")
    lines += ["", _row("", [" ".join(column) for column in COLUMNS])]
    for algorithm, published in PUBLISHED.items():
        cells = [f"{error:.1e}" for error in final_errors(result, algorithm)]
        if compare:
            cells = [
                f"{ours} ({theirs:.0e})" for ours, theirs in zip(cells, published, strict=True)
            ]
        lines.append(_row(algorithm, cells))
    lines += ["", "Below about 1e-11, errors are round-off and their order means nothing."]
    if compare:
        lines.append("The paper gives neither its start nor its u: compare rankings, not figures.")
    return "\n".join(lines)


def _row(name: str, cells: list[str]) -> str:
    return f"{name:<6}" + "".join(f"{cell:>18}" for cell in cells)


def _caption(result: Result) -> str:
    settings = result.settings
    return (
        f"{settings['data']}{', standardised' if settings['standardised'] else ''} "
        f"({settings['samples']} x {settings['features']}), "
        f"{_BOUNDS[settings['lipschitz']]}, seed {settings['seed']}"
    )


def draw(result: Result, figure: Any) -> None:
    """Errors of the iterates above and of the Jacobians below, with optimal parameters."""
    figure.set_size_inches(10.5, 7)
    figure.suptitle(_caption(result), parse_math=False)
    top, bottom = figure.subplots(2, 2, sharex=True, sharey=True)
    for problem, iterates, jacobians in zip(_TITLES, top, bottom, strict=True):
        runs = result.arrays[problem]["optimal"]
        for solver, run in runs.items():
            _draw_errors(iterates, solver, run, ("x",))
            _draw_errors(jacobians, solver, run, ("F", "R", "FI", "RI"))
        for solver, run in runs.items():
            _draw_rates(iterates, jacobians, run, with_labels=solver == "GD")
        iterates.set_title(_TITLES[problem])
        jacobians.set_xlabel("step $k$")

    top[0].set_ylabel(r"error of the iterate, $\|x_k - x^*\|$")
    bottom[0].set_ylabel(r"error of the Jacobian, $\|J_k - J^*\|_F$")
    top[0].set(xlim=(0, result.settings["steps"]), ylim=_error_range(result))
    for axes in (top[1], bottom[1]):
        axes.legend(loc="center left", bbox_to_anchor=(1.03, 0.5))


def _draw_errors(axes: Any, solver: str, run: dict[str, Any], modes: tuple[str, ...]) -> None:
    for mode in modes:
        errors = run["errors"][mode]
        style = {"linewidth": 1.1 if solver == "HB" else 1.8}
        if mode in _MARKERS:
            # Markers leave the forward curve visible where the two coincide.
            every = max(len(errors) // 20, 1)
            style = {"linestyle": "", "marker": _MARKERS[mode], "markevery": every}
            style |= {"markersize": 4.5, "markerfacecolor": "none"}
        label = solver if mode == "x" else f"{solver}-{mode}"
        axes.semilogy(errors, color=_COLOURS[solver][mode], label=label, **style)


def _draw_rates(iterates: Any, jacobians: Any, run: dict[str, Any], with_labels: bool) -> None:
    """The theory's slopes. It leaves their heights open."""
    errors = run["errors"]
    k = np.arange(len(errors["x"]))
    q, rho = run["rate_bound"], run["rate"]
    predictions = [
        (iterates, errors["x"][0] * q**k, "--", "$q^k$, from $L$ and $m$"),
        (iterates, errors["x"][0] * rho**k, ":", r"$\rho^k$, from $\nabla^2 f(x^*)$"),
        (jacobians, errors["FI"][0] * rho**k, ":", r"$\rho^k$"),
        (jacobians, _rested_on(errors["F"], (1 + (1 - rho) * k) * rho**k), "-.", r"$k\,\rho^k$"),
    ]
    for axes, curve, dashes, label in predictions:
        axes.plot(curve, dashes, color="0.15", linewidth=0.9, label=label if with_labels else None)


def _rested_on(errors: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`shape`, scaled to touch the later errors from above. Those near round-off do not count."""
    steps = np.flatnonzero(shape > 1e-9)
    later = steps[len(steps) // 2 :]
    return shape * np.max(errors[later] / shape[later])


def _error_range(result: Result) -> tuple[float, float]:
    """Limits that fit the measured curves. The predictions fall on far below round-off."""
    runs = [run for problem in _TITLES for run in result.arrays[problem]["optimal"].values()]
    errors = np.concatenate([curve for run in runs for curve in run["errors"].values()])
    errors = errors[errors > 0]
    return (errors.min() / 3, errors.max() * 3) if errors.size else (1e-16, 1.0)
