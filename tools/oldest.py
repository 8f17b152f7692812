"""Run the tests on the oldest dependency versions that pyproject.toml allows, under Python 3.11.

Usage: python tools/oldest.py [arguments for pytest]
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / "build" / "oldest"


def oldest_pins() -> list[str]:
    """The floor of each requirement that the tests reach; the highest, if it has several."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors: dict[str, list[tuple[int, ...]]] = {}
    waiting = [*project["dependencies"], "xpdiff[test,torch]"]
    while waiting:
        requirement = waiting.pop()
        if extras := re.fullmatch(r"xpdiff\[(.+)\]", requirement):
            for extra in extras[1].split(","):
                waiting += project["optional-dependencies"][extra]
        elif floor := re.match(r"(.+?)>=([\d.]+)", requirement):
            floors.setdefault(floor[1], []).append(tuple(map(int, floor[2].split("."))))
    return [f"{name}=={'.'.join(map(str, max(found)))}" for name, found in sorted(floors.items())]


def main(arguments: list[str]) -> int:
    venv.create(ENVIRONMENT, with_pip=True)
    python = str(ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python")
    print(*oldest_pins(), flush=True)
    install = [python, "-m", "pip", "install", "--quiet", "--editable", str(ROOT), *oldest_pins()]
    test = [python, "-m", "pytest", "-q", *arguments]
    return subprocess.call(install) or subprocess.call(test, cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
