"""What commands and experiment scripts share: arguments, errors, result files and figures."""

import argparse
import hashlib
import io
import os
import platform
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import xpdiff as xd
from xpdiff._core.errors import InputError
from xpdiff._core.optional import require
from xpdiff._store.files import read_hdf5, write_atomically, write_hdf5

BACKENDS = ("numpy", "cupy", "torch", "jax")
FORMAT, FORMAT_VERSION = "xpdiff result", 1
RESULTS = Path("results")

_STYLE = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "grid.color": "0.92",
    "legend.frameon": False,
}


def library_versions() -> dict[str, str]:
    """The versions of Python and of the numerical libraries that this process has loaded."""
    loaded = [name for name in (*BACKENDS, "array_api_compat", "scipy") if name in sys.modules]
    versions = {name: str(sys.modules[name].__version__) for name in loaded}
    return {"python": platform.python_version(), "xpdiff": xd.__version__} | versions


@dataclass(frozen=True)
class Result:
    """All that an experiment needs to redraw its tables and figures.

    `settings` holds strings and numbers. `arrays` holds NumPy arrays, in dicts nested to any depth.
    """

    experiment: str
    settings: dict[str, Any]
    arrays: dict[str, Any]
    checksums: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=library_versions)

    def write(self, path: Path) -> None:
        with write_hdf5(path, FORMAT, FORMAT_VERSION) as file:
            file.attrs["experiment"] = self.experiment
            for name in ("settings", "checksums", "versions"):
                file.create_group(name, track_order=True).attrs.update(getattr(self, name))
            _write_tree(file, "arrays", self.arrays)

    @classmethod
    def read(cls, path: Path, experiment: str) -> "Result":
        with read_hdf5(path, FORMAT, FORMAT_VERSION) as file:
            if (found := file.attrs["experiment"]) != experiment:
                raise InputError(f"{path} holds the experiment {found!r}, not {experiment!r}.")
            notes = {
                name: {key: np.asarray(value).tolist() for key, value in file[name].attrs.items()}
                for name in ("settings", "checksums", "versions")
            }
            return cls(experiment, arrays=_read_tree(file["arrays"]), **notes)


def _write_tree(parent: Any, name: str, tree: Any) -> None:
    if isinstance(tree, Mapping):
        group = parent.create_group(name, track_order=True)
        for key, branch in tree.items():
            _write_tree(group, key, branch)
    else:
        parent.create_dataset(name, data=tree, fletcher32=np.ndim(tree) > 0 and np.size(tree) > 0)


def _read_tree(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {key: _read_tree(branch) for key, branch in node.items()}
    return node[()]


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"


def at_least(minimum: int) -> Callable[[str], int]:
    """An argparse type for whole numbers."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"{text} is not a whole number of {minimum} or more")
        return int(text)

    return parse


def common_parser(
    description: str | None, *, backends: bool = True, out: Path = RESULTS, prog: str | None = None
) -> argparse.ArgumentParser:
    """A parser with the arguments that every experiment takes."""
    parser = argparse.ArgumentParser(prog, description=description)
    add = parser.add_argument
    parser.set_defaults(backend="numpy")
    if backends:
        add("--backend", choices=BACKENDS, help="array library (default: numpy)")
    add("--seed", type=at_least(0), default=0, help="seed of every random draw (default: 0)")
    add("--out", type=Path, default=out, help="output folder (default: results/)")
    add("--redraw", type=Path, metavar="FILE", help="report on a result file, without a new run")
    return parser


def say(text: str, end: str = "\n") -> None:
    """Print. If the reader has left, as `head` does, go on in silence: the files are still due."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def progress_bar(total: int, unit: str) -> Any:
    tqdm = require("tqdm", "experiments", "A progress bar").tqdm
    # `disable=None` hides the bar when the output is not a terminal.
    return tqdm(total=total, unit=unit, leave=False, disable=None)


def run(
    experiment: str,
    arguments: argparse.Namespace,
    measure: Callable[[argparse.Namespace], Result],
    describe: Callable[[Result], str],
    draw: Callable[[Result, Any], None] | None = None,
    passed: Callable[[Result], bool] = lambda result: True,
) -> int:
    """Measure or reload a result, print it and draw it on a Matplotlib figure.

    The files are `<experiment>.h5` and `<experiment>.png`. Returns the exit status.
    """
    record, picture = (arguments.out / f"{experiment}.{suffix}" for suffix in ("h5", "png"))
    files = [record] * (not arguments.redraw) + [picture] * bool(draw)
    try:
        # Fail now on what would otherwise fail after the run.
        for module in ("h5py", "matplotlib") if draw else ("h5py",):
            require(module, "experiments", "This command")
        if arguments.out.is_file():
            raise InputError(f"--out takes a folder, and {arguments.out} is a file.")
        if files:
            arguments.out.mkdir(parents=True, exist_ok=True)
        if arguments.redraw:
            result = Result.read(arguments.redraw, experiment)
        else:
            _prepare(arguments.backend)
            result = measure(arguments)
            result.write(record)
        say(describe(result))
        if draw:
            save_figure(picture, lambda figure: draw(result, figure))
    except (xd.XpdiffError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    if files:
        say(f"\nWrote {' and '.join(map(str, files))}")
    return 0 if passed(result) else 1


def _prepare(backend: str) -> None:
    if backend == "jax":
        # JAX would round to float32, and every error curve would stop near 1e-6.
        require("jax", "jax", "The JAX backend").config.update("jax_enable_x64", True)
    xd.to_backend(np.zeros(1), backend)


def save_figure(path: Path, draw: Callable[[Any], None]) -> None:
    """Let `draw` fill an empty figure in the shared style. No display is needed."""
    matplotlib = require("matplotlib", "plot", "Drawing")
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure = require("matplotlib.figure", "plot", "Drawing").Figure()
        draw(figure)
        figure.savefig(image, format=path.suffix[1:], dpi=130)
    write_atomically(path, image.getbuffer())
