"""Run every kind of call on an array library, compare the results with NumPy's, and time both.
The report goes to check.h5, and the exit status is 1 if any check fails."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from xpdiff._cli import harness
from xpdiff._cli.check import devices, judge, report
from xpdiff._cli.check.cases import cases
from xpdiff._cli.check.sample import RTOL
from xpdiff._cli.workloads import WORKLOADS

NAME = "check"
TIMED = "workloads"


def share(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def measure(arguments: argparse.Namespace) -> harness.Result:
    backend, seed, size, only = arguments.backend, arguments.seed, arguments.size, arguments.only
    plan: dict[tuple[str, str, str], Callable[[], judge.Outcome]] = {
        (case.group, case.name, dtype): partial(judge.run_case, case, backend, dtype, seed)
        for case in cases()
        for dtype in RTOL
    }
    seconds: dict[str, Any] = {name: {} for name in WORKLOADS}
    for name, times in seconds.items():
        plan[TIMED, name, "float64"] = partial(
            judge.time_workload, name, size, backend, seed, times
        )
    plan = {key: check for key, check in plan.items() if not only or key[0] in only}

    settings = {"backend": backend, "seed": seed, "size": size, "only": " ".join(only)}
    settings |= devices.identify(backend)
    rows = []
    with harness.progress_bar(len(plan), "check") as bar:
        for (group, name, dtype), check in plan.items():
            outcome = judge.outcome_of(check)
            rows.append({"group": group, "name": name, "dtype": dtype} | outcome._asdict())
            bar.update()
    return harness.Result(NAME, settings, {"checks": report.to_columns(rows), "seconds": seconds})


def main(argv: list[str] | None, *, prog: str | None = None) -> int:
    parser = harness.common_parser(__doc__, prog=prog)
    add, groups = parser.add_argument, [*dict.fromkeys(case.group for case in cases()), TIMED]
    add("--size", type=share, default=1.0, help="scale of the timed workloads' data (default: 1)")
    add(
        "--only",
        nargs="+",
        choices=groups,
        default=[],
        metavar="GROUP",
        help=f"run these groups alone: {', '.join(groups)}",
    )
    arguments = parser.parse_args(argv)
    return harness.run(NAME, arguments, measure, report.describe, passed=report.passed)
