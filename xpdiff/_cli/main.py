"""The `xpdiff` program, which hands its arguments to one command."""

import argparse
import sys
from collections.abc import Callable

import xpdiff as xd
from xpdiff._cli.check import command as check
from xpdiff._cli.harness import say
from xpdiff._cli.paper import command as paper

COMMANDS: dict[str, tuple[Callable[..., int], str]] = {
    "paper": (paper.main, "remake the table and the figure of Mehmood and Ochs"),
    "check": (check.main, "test and time an array library, such as CuPy, against NumPy"),
}


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(
        "xpdiff", description=xd.__doc__, epilog="`xpdiff COMMAND --help` lists a command's flags."
    )
    parser.add_argument("--version", action="version", version=f"xpdiff {xd.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    try:
        name = parser.parse_args(argv[:1] or ["--help"]).command
        return COMMANDS[name][0](argv[1:], prog=f"xpdiff {name}")
    finally:
        # The help is still in the buffer, and its reader may have left.
        say("", end="")
