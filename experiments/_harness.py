"""The package's harness, with the checkout's `results/` as the default output folder."""

from functools import partial
from pathlib import Path

from xpdiff._cli import harness
from xpdiff._cli.harness import Result, at_least, checksum, library_versions, run

__all__ = ["ROOT", "Result", "at_least", "checksum", "common_parser", "library_versions", "run"]

ROOT = Path(__file__).resolve().parents[1]
common_parser = partial(harness.common_parser, out=ROOT / "results")
