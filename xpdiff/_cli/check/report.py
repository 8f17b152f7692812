"""The report of `xpdiff check`, from a result alone."""

from collections import Counter
from typing import Any

import numpy as np

from xpdiff._cli.check.judge import FAILED, PASSED, SKIPPED, TIMED_RTOL
from xpdiff._cli.harness import Result

Row = dict[str, Any]
_FAILURE = "  {group}: {name}, {dtype}: {note}"
_ITSELF = "This compares NumPy with itself. Name another library with --backend."


def to_columns(rows: list[Row]) -> dict[str, np.ndarray]:
    """One array for each field of the checks, with text as UTF-8."""
    columns = {field: np.array([row[field] for row in rows]) for field in rows[0]}
    return {
        field: np.strings.encode(column, "utf-8", "replace") if column.dtype.kind == "U" else column
        for field, column in columns.items()
    }


def checks(result: Result) -> list[Row]:
    columns = result.arrays["checks"]
    return [
        {f: v.decode() if isinstance(v, bytes) else v for f, v in zip(columns, row, strict=True)}
        for row in zip(*columns.values(), strict=True)
    ]


def passed(result: Result) -> bool:
    verdicts = {row["verdict"] for row in checks(result)}
    return PASSED in verdicts and FAILED not in verdicts


def describe(result: Result) -> str:
    settings, rows = result.settings, checks(result)
    backend, counts = settings["backend"], Counter(row["verdict"] for row in rows)
    lines = [
        f"{backend} against NumPy, on {settings['device']}{'' if settings['gpu'] else ' (no GPU)'}",
        ", ".join(f"{name} {version}" for name, version in result.versions.items()),
        *([_ITSELF] * (backend == "numpy")),
        "",
        *_summary(rows),
        *_timings(result),
    ]
    failures = [_FAILURE.format_map(row) for row in rows if row["verdict"] == FAILED]
    skips = Counter(row["note"] for row in rows if row["verdict"] == SKIPPED)
    if skips:
        lines += ["", "Skipped", *(f"  {note} ({count})" for note, count in skips.items())]
    if failures:
        lines += ["", "Failed", *failures]
    total = ", ".join(f"{counts[verdict]} {verdict}" for verdict in (PASSED, FAILED, SKIPPED))
    scope = (
        f", of the groups {', '.join(settings['only'].split())} alone" if settings["only"] else ""
    )
    return "\n".join([*lines, "", f"{'PASSED' if passed(result) else 'FAILED'}: {total}{scope}."])


def _summary(rows: list[Row]) -> list[str]:
    line = "{:<12}{:>8}{:>8}{:>9}{:>10}{:>10}".format
    lines = [
        f"{'largest relative gap':>57}",
        line("Checks", PASSED, FAILED, SKIPPED, "float64", "float32"),
    ]
    for group in dict.fromkeys(row["group"] for row in rows):
        members = [row for row in rows if row["group"] == group]
        counts = Counter(row["verdict"] for row in members)
        gaps = (
            [row["gap"] for row in members if row["dtype"] == dtype and not np.isnan(row["gap"])]
            for dtype in ("float64", "float32")
        )
        largest = (f"{max(found):.0e}" if found else "" for found in gaps)
        lines.append(line(f"  {group}", counts[PASSED], counts[FAILED], counts[SKIPPED], *largest))
    return [text.rstrip() for text in lines]


def _timings(result: Result) -> list[str]:
    backend, line = result.settings["backend"], "{:<12}{:>16}{:>16}{:>11}".format
    lines = []
    for name, seconds in result.arrays["seconds"].items():
        if {backend, "numpy"} <= set(seconds):
            theirs, ours = seconds["numpy"], seconds[backend]
            cells = (f"{times[1:].min():.3f} ({times[0]:.2f})" for times in (theirs, ours))
            lines.append(line(f"  {name}", *cells, f"{theirs[1:].min() / ours[1:].min():.2f}"))
    title = (
        f"Seconds to a hypergradient within {TIMED_RTOL:g}, at size {result.settings['size']:g}: "
        "the best call (the first)"
    )
    return ["", title, line("", "numpy", backend, "speed-up"), *lines] if lines else []
