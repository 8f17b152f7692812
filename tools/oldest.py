"""Run the tests on the oldest dependency versions that pyproject.toml allows, under Python 3.11.

Usage: python tools/oldest.py [arguments for pytest]

With --torch the oldest torch is tested too, which on Linux brings several GB of CUDA libraries.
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


def oldest_pins(torch: bool) -> list[str]:
    """The floor of each requirement that the tests reach; the highest, if it has several."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors: dict[tuple[str, str], list[tuple[int, ...]]] = {}
    waiting = [*project["dependencies"], "xpdiff[test,torch]" if torch else "xpdiff[test]"]
    while waiting:
        requirement = waiting.pop()
        if extras := re.fullmatch(r"xpdiff\[(.+)\]", requirement):
            for extra in extras[1].split(","):
                waiting += project["optional-dependencies"][extra]
        elif floor := re.match(r"(.+?)>=([\d.]+)[^;]*(.*)", requirement):
            name, version, marker = floor.groups()
            floors.setdefault((name, marker), []).append(tuple(map(int, version.split("."))))
    return [
        f"{name}=={'.'.join(map(str, max(found)))}{marker}"
        for (name, marker), found in sorted(floors.items())
    ]


def main(arguments: list[str]) -> int:
    if sys.version_info[:2] != (3, 11):
        sys.exit("Run this under Python 3.11: some of the oldest versions do not support 3.13.")
    pins = oldest_pins("--torch" in arguments)
    venv.create(ENVIRONMENT, with_pip=True)
    python = str(ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python")
    print(*pins, sep="\n", flush=True)
    install = [python, "-m", "pip", "install", "--quiet", "--editable", str(ROOT), *pins]
    test = [python, "-m", "pytest", "-q", *arguments]
    return subprocess.call(install) or subprocess.call(test, cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
