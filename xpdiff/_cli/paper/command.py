"""Table 1 and Figure 1 of Mehmood and Ochs: how fast ten algorithms reach a minimiser of
regularised logistic regression, and its derivative by the regularisation weights."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from xpdiff import datasets
from xpdiff._cli import harness
from xpdiff._cli.paper.figure import draw
from xpdiff._cli.paper.runs import CURVATURES, run_all
from xpdiff._cli.paper.table import PUBLISHED_STEPS, describe
from xpdiff._core.errors import InputError
from xpdiff._store.files import BANKNOTE_SHA256

NAME = "paper"
TABLE_OPTIONS = ("label", "ignore", "header", "skip", "separator", "decimal", "encoding", "missing")


def parse(argv: list[str] | None, out: Path, prog: str | None) -> argparse.Namespace:
    parser = harness.common_parser(__doc__, out=out, prog=prog)
    add = parser.add_argument
    count = harness.at_least(1)
    add("--steps", type=count, default=PUBLISHED_STEPS, help="steps of each run (default: 6000)")
    add(
        "--lipschitz",
        choices=CURVATURES,
        default="paper",
        help="the bound L on the curvature, which sets the step sizes: |A|^2 + max u (paper, the "
        "default) or |A|^2/4 + max u (tight)",
    )
    add("--standardise", action="store_true", help="give each feature mean 0 and variance 1")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--download", action="store_true", help="fetch Banknote from UCI if it is missing")
    source("--data", type=Path, metavar="FILE", help="your own table, with two classes")

    group = parser.add_argument_group(
        "reading --data", "Needed only if the file is unclear.", argument_default=argparse.SUPPRESS
    )
    add = group.add_argument
    add("--label", metavar="NAME", help="the column of labels (default: the last)")
    add("--ignore", metavar="NAME", nargs="+", help="columns to leave out")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds names")
    add("--skip", type=harness.at_least(0), metavar="LINES", help="lines to pass over first")
    add("--separator", metavar="CHARACTER", help="the character between cells")
    add("--missing", choices=("refuse", "drop", "mean"), help="what to do with missing cells")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="such as utf-16-le or cp1251")

    arguments = parser.parse_args(argv)
    arguments.reading = {key: getattr(arguments, key) for key in TABLE_OPTIONS if key in arguments}
    if arguments.reading and not arguments.data:
        parser.error(f"--{next(iter(arguments.reading))} needs --data")
    return arguments


def load(arguments: argparse.Namespace, folder: Path) -> tuple[datasets.Table, str, bool]:
    """The table to run on, its name, and whether to standardise it."""
    if arguments.data:
        table = datasets.read_table(arguments.data, **arguments.reading)
        return table, arguments.data.name, arguments.standardise
    try:
        table = datasets.banknote(arguments.download, folder=folder)
    except FileNotFoundError:
        harness.say(
            "The paper's data, Banknote, was not found: add --download, or name the file with "
            "--data.\nThis run uses the Wisconsin breast cancer table (Wolberg, Street and "
            "Mangasarian; CC BY 4.0).\n"
        )
        return datasets.read_table(_breast_cancer()), "Wisconsin breast cancer", True
    return table, "Banknote", arguments.standardise


def _breast_cancer() -> Path:
    """A wheel has the table in this package; a checkout has it in `data/`."""
    here = Path(__file__).resolve()
    packaged = here.parent / "data" / "breast_cancer.csv"
    return packaged if packaged.exists() else here.parents[3] / "data" / packaged.name


def label_signs(table: datasets.Table) -> np.ndarray:
    """The labels as ±1, with the larger as +1."""
    values = np.unique(table.labels)
    if len(values) != 2:
        found = table.classes or [f"{value:g}" for value in values]
        raise InputError(
            f"The experiment needs two classes, but the labels in {table.path} take "
            f"{len(found)} ({', '.join(found[:4])}{', ...' if len(found) > 4 else ''}); "
            "if they are in another column, name it with --label."
        )
    return np.where(table.labels == values[1], 1.0, -1.0)


def standardised(A: np.ndarray) -> np.ndarray:
    # A constant column has no spread, though round-off may give it a tiny one.
    varies = np.ptp(A, axis=0) > 0
    scaled = np.zeros_like(A)
    np.divide(A - A.mean(axis=0), A.std(axis=0), out=scaled, where=varies)
    return scaled


def check_scale(A: np.ndarray) -> None:
    largest = np.abs(A).max()
    if largest == 0:
        raise InputError("Every feature is zero, so there is nothing to fit.")
    # Beyond this, u vanishes in the round-off of the Hessian.
    if largest * np.sqrt(A.size) > 1e8:
        raise InputError(f"Features as large as {largest:g} need --standardise.")


def measure(arguments: argparse.Namespace, folder: Path) -> harness.Result:
    table, name, standardise = load(arguments, folder)
    A = standardised(table.features) if standardise else table.features
    check_scale(A)
    choices = {key: getattr(arguments, key) for key in ("steps", "seed", "lipschitz", "backend")}
    arrays = run_all(A, label_signs(table), **choices)

    checksum = harness.checksum(table.path)
    settings = choices | {
        "data": name,
        "is_banknote": name == "Banknote" or checksum.endswith(BANKNOTE_SHA256),
        "standardised": standardise,
        "samples": A.shape[0],
        "features": A.shape[1],
    }
    return harness.Result(NAME, settings | arguments.reading, arrays, {"data": checksum})


def main(
    argv: list[str] | None,
    *,
    prog: str | None = None,
    out: Path = harness.RESULTS,
    folder: Path = Path("data"),
) -> int:
    """`out` is the default of `--out`, and `folder` is where Banknote is kept."""
    arguments = parse(argv, out, prog)
    return harness.run(NAME, arguments, partial(measure, folder=folder), describe, draw)
