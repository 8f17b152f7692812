"""Table 1 and what it shows, from a result alone. Every finding is computed from the result."""

import math
import textwrap
from collections.abc import Iterable
from itertools import product

import numpy as np

from xpdiff._cli.harness import Result
from xpdiff._cli.paper.runs import MODES, PROBLEMS, SOLVERS, TUNINGS

MODE_NAMES = {key: f"{kind.__name__.lower()} {way}" for key, (kind, way) in MODES.items()}
COLUMNS = tuple(product(PROBLEMS, TUNINGS))
# Table 1 of Mehmood and Ochs, in the order of `COLUMNS`.
PUBLISHED = {
    "GD": (9e-5, 0.06, 3e-5, 0.04),
    "HB": (4e-9, 0.01, 3e-10, 0.006),
    "GD-F": (6e-4, 0.1, 9e-5, 0.04),
    "GD-R": (6e-4, 0.1, 9e-5, 0.04),
    "GD-FI": (1e-4, 0.06, 2e-5, 0.02),
    "GD-RI": (1e-4, 0.06, 2e-5, 0.02),
    "HB-F": (5e-8, 0.03, 2e-9, 0.01),
    "HB-R": (5e-8, 0.03, 2e-9, 0.01),
    "HB-FI": (5e-9, 0.01, 2e-10, 0.003),
    "HB-RI": (5e-9, 0.01, 2e-10, 0.003),
}
PUBLISHED_STEPS = 6000
ROUND_OFF = 1e-11
# A run has arrived when this share of its first error is left.
ARRIVED = 1e-6

_BOUNDS = {"paper": "the paper's L", "tight": "tight L"}


def errors_at(result: Result, algorithm: str, step: int = -1) -> list[float]:
    """One row of Table 1, or that row at an earlier step."""
    solver, _, mode = algorithm.partition("-")
    return [result.arrays[p][tuning][solver]["errors"][mode or "x"][step] for p, tuning in COLUMNS]


def caption(result: Result) -> str:
    settings = result.settings
    return (
        f"{settings['data']}{', standardised' if settings['standardised'] else ''} "
        f"({settings['samples']} x {settings['features']}), "
        f"{_BOUNDS[settings['lipschitz']]}, seed {settings['seed']}"
    )


def steps_needed(rate: float) -> str:
    """The steps in which an error that shrinks by `rate` a step arrives, to two digits."""
    if rate >= 1:
        return "over 1e16"
    steps = math.ceil(math.log(ARRIVED) / math.log(max(rate, ARRIVED)))
    return f"{float(f'{steps:.2g}'):,.0f}"


def describe(result: Result) -> str:
    introduction = _wrap(
        "Two simple solvers fit a logistic regression with ridge weights u, and are differentiated "
        "to find how the fit x moves with u: the Jacobian dx/du. Exact modes differentiate every "
        "step; inexact modes use the last iterate alone. All runs stop at the same step, arrived "
        "or not, because the experiment compares their speeds."
    )
    heading = f"{caption(result)}, on {result.settings['backend']}"
    parts = [heading, introduction], _table(result), _findings(result), _reasons(result)
    return "\n\n".join("\n".join(lines) for lines in parts)


def _table(result: Result) -> list[str]:
    settings = result.settings
    compare = settings["is_banknote"] and not settings["standardised"]

    def row(name: str, cells: Iterable[str]) -> str:
        return (f"{name:<28}" + "".join(f"{cell:<17}" for cell in cells)).rstrip()

    lines = [
        f"Table 1. Distance from the true answer (Newton's method) after {settings['steps']} steps",
        row("", [f"{f'{problem}: {name}':<34}" for problem, name in PROBLEMS.items()]),
        row("step size and momentum", ["optimal", "a third of it"] * len(PROBLEMS)),
    ]
    starts = {"GD": "Fit, at the start", "GD-F": "Jacobian, at the start"}
    for algorithm, published in PUBLISHED.items():
        if algorithm in starts:
            lines.append(
                row(starts[algorithm], (f"{e:.1e}" for e in errors_at(result, algorithm, 0)))
            )
        cells = [
            f"{ours:.1e} ({theirs:.0e})" if compare else f"{ours:.1e}"
            for ours, theirs in zip(errors_at(result, algorithm), published, strict=True)
        ]
        solver, _, mode = algorithm.partition("-")
        lines.append(row(f"  {algorithm:<7}{MODE_NAMES.get(mode, SOLVERS[solver])}", cells))
    if compare:
        note = (
            f"In brackets: as published, for {PUBLISHED_STEPS} steps. The paper gives neither its "
            "start nor its u, so compare the rankings and not the figures."
        )
        lines.append(_wrap(note))
    return lines


def _findings(result: Result) -> list[str]:
    final = {algorithm: errors_at(result, algorithm) for algorithm in PUBLISHED}

    def pairs(*rows: tuple[str, str]) -> list[tuple[float, float]]:
        return [pair for a, b in rows for pair in zip(final[a], final[b], strict=True)]

    mirrored = pairs(*((f"{s}-F{i}", f"{s}-R{i}") for s in SOLVERS for i in ("", "I")))
    equal = all(abs(a - b) <= ROUND_OFF * max(1, a) for a, b in mirrored)
    gap = max(abs(a - b) for a, b in mirrored)
    # Reverse rows would only count each forward one again.
    forward = ("", "-F", "-FI")
    races = {
        "inexact beats exact": pairs(*((f"{s}-FI", f"{s}-F") for s in SOLVERS)),
        "heavy-ball beats gradient descent": pairs(*((f"HB{m}", f"GD{m}") for m in forward)),
        "optimal settings beat a third": [
            (final[s + m][i], final[s + m][i + 1]) for s, m, i in product(SOLVERS, forward, (0, 2))
        ],
    }
    agreement = f"{'yes' if equal else 'NO'}, their errors differ by {gap:.0e} at most"
    verdicts = {"forward equals reverse": agreement}
    verdicts |= {claim: _verdict(race) for claim, race in races.items()}
    return [
        f"The paper's claims, in this run (a difference below {ROUND_OFF:g} is round-off: a tie)",
        *(f"  {claim:<36}{verdict}" for claim, verdict in verdicts.items()),
    ]


def _verdict(race: list[tuple[float, float]]) -> str:
    wins = [first < second for first, second in race if not abs(first - second) <= ROUND_OFF]
    if not wins:
        return "cannot tell, as every pair is tied"
    word = "yes" if all(wins) else "partly" if any(wins) else "no"
    ties = f", and {len(race) - len(wins)} tied" if len(wins) < len(race) else ""
    return f"{word}, in {sum(wins)} of {len(wins)} pairs{ties}"


def _reasons(result: Result) -> list[str]:
    """What the rates predict for the optimal runs, beside what gradient descent did."""
    settings, far, lawful = result.settings, False, True
    row = "  {:<4}{:<12}{:<12}{:<15}{:<15}{}".format
    rows = [row("", "L", "m", "steps of GD", "steps of HB", "error that GD has left")]
    for problem in PROBLEMS:
        values = result.arrays[problem]
        runs = values["optimal"]
        errors = runs["GD"]["errors"]
        first, last = errors["x"][[0, -1]]
        far |= last > max(ARRIVED * first, ROUND_OFF)
        lawful &= last <= first * runs["GD"]["rate_bound"] ** settings["steps"] + ROUND_OFF
        steps = (steps_needed(runs[solver]["rate_bound"]) for solver in SOLVERS)
        left = f"fit {_share_left(errors['x'])}, Jacobian {_share_left(errors['F'])}"
        rows.append(row(problem, f"{values['L']:.6g}", f"{values['m']:.4g}", *steps, left))
    if not lawful:
        opening = "Gradient descent is SLOWER than theory allows, which points to a fault."
    elif far:
        opening = "Gradient descent has not arrived, and theory allows that."
    else:
        opening = "Gradient descent has arrived."
    theory = (
        "With curvature between m and L, an optimal step is sure to remove only about 2m/L of the "
        "error, and heavy-ball's removes about 2*sqrt(m/L). To cut the error a millionfold at "
        "those rates, which the data may beat:"
    )
    lines = [_wrap(f"{opening} {theory}"), *rows]
    if far:
        flags = ["more --steps"]
        flags += ["--lipschitz tight"] * (settings["lipschitz"] != "tight")
        flags += ["--standardise"] * (not settings["standardised"])
        advice = (
            f"To get closer, try {' or '.join(flags)}. In your own work, name no solver, and "
            "xpdiff uses Newton's method."
        )
        lines.append(_wrap(advice))
    return lines


def _share_left(errors: np.ndarray) -> str:
    first, last = errors[[0, -1]]
    return "none" if last <= ROUND_OFF else f"{100 * last / max(first, ROUND_OFF):.3g}%"


def _wrap(text: str) -> str:
    return textwrap.fill(text, 96, break_on_hyphens=False)
