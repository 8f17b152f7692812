"""Set up a virtual environment in .venv, and run one of the project's tasks in it.

Usage: python tools/run.py {experiment,test,lint,docs,bench} [arguments for the task]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")

# Each task's extras, and its commands. The user's arguments go to the last command.
TASKS: dict[str, tuple[str, list[list[str]]]] = {
    "experiment": ("experiments", [["python", str(ROOT / "experiments" / "paper.py")]]),
    "test": ("test", [["pytest", "-q"]]),
    "lint": (
        "lint",
        [["ruff", "check"], ["ruff", "format", "--check"], ["lint-imports"], ["mypy"]],
    ),
    "docs": ("docs", [["mkdocs", "build", "--strict"]]),
    "bench": ("bench", [["python", str(ROOT / "asv_bench" / "bench.py")]]),
}


def install(extra: str) -> None:
    """Install the project with `extra`, unless that was done for this pyproject.toml."""
    recipe = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = ENVIRONMENT / f"{extra}.installed"
    if stamp.exists() and stamp.read_text() == recipe:
        return
    print(f"Installing xpdiff[{extra}] in {ENVIRONMENT}", file=sys.stderr)
    if not (ENVIRONMENT / "pyvenv.cfg").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [str(PROGRAMS / "python"), "-m", "pip", "install", "--quiet"]
    subprocess.run([*pip, "--editable", f"{ROOT}[{extra}]"], check=True)
    stamp.write_text(recipe)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("xpdiff needs Python 3.11 or newer.")
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    task, *rest = arguments
    extra, commands = TASKS[task]
    # An experiment's file arguments are relative to where the user stands.
    folder = Path.cwd() if task == "experiment" else ROOT
    environment = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ.get('PATH', '')}"}
    try:
        install(extra)
        for program, *options in [*commands[:-1], commands[-1] + rest]:
            command = [str(PROGRAMS / program), *options]
            subprocess.run(command, check=True, cwd=folder, env=environment)
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
