"""The promise to users: what is public stays, and nothing optional is needed until it is used."""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

LISTING = Path(__file__).with_name("public_api.txt")
MODULES = [
    "",
    ".terms",
    ".operators",
    ".solvers",
    ".tapes",
    ".datasets",
    ".plot",
    ".sklearn",
    ".torch",
    ".jax",
    ".dask",
]


def signature(function):
    """Names, kinds and defaults, which are what a caller depends on."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def describe(name, value):
    if inspect.ismodule(value):
        return
    if not inspect.isclass(value):
        yield name + signature(value)
        return
    is_result = name.rpartition(".")[2] in ("Solution", "Derivative", "Tuned", "Table")
    yield name if is_result or issubclass(value, BaseException) else name + signature(value)
    ours = [kind for kind in value.__mro__ if kind.__module__.startswith("xpdiff")]
    members = {member for kind in ours for member in vars(kind)}
    if dataclasses.is_dataclass(value):
        members |= {field.name for field in dataclasses.fields(value)}
    for member in sorted(members):
        # scikit-learn generates a set_*_request for each method, differently in each version.
        if not member.startswith(("_", "set_")):
            found = inspect.getattr_static(value, member, None)
            yield f"{name}.{member}{signature(found) if inspect.isfunction(found) else ''}"


def public_api(suffixes):
    for suffix in suffixes:
        module = importlib.import_module(f"xpdiff{suffix}")
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


@pytest.mark.parametrize("torch", [False, pytest.param(True, marks=pytest.mark.torch)])
def test_the_public_names_and_signatures_are_those_listed(torch):
    """Add lines for a new name. Changing or dropping a released one breaks users' programs."""
    found = public_api(suffix for suffix in MODULES if torch or suffix != ".torch")
    listed = LISTING.read_text().splitlines()
    assert list(found) == [line for line in listed if torch or not line.startswith("xpdiff.torch.")]


def test_every_public_module_is_listed():
    package = Path(importlib.import_module("xpdiff").__file__).parent
    found = {path.stem for path in package.iterdir() if not path.name.startswith(("_", "py."))}
    assert found == {suffix[1:] for suffix in MODULES[1:]}


WITHOUT_EXTRAS = """
import sys

class OnlyTheCore:
    def find_spec(self, name, path=None, target=None):
        allowed = {"numpy", "array_api_compat", "xpdiff", *sys.stdlib_module_names}
        if name.partition(".")[0] not in allowed and not name.startswith("_"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, OnlyTheCore())
import xpdiff as xd

problem = xd.terms.Distance(1.0) + xd.terms.Ridge(xd.Param("u"))
assert abs(xd.jacobian(problem, 1.0, xd.Exact(), "reverse").value + 0.25) < 1e-8
assert abs(xd.tune(problem + xd.terms.L1(0.1), 1.0, xd.terms.Distance(0.3)).u - 2) < 1e-3
try:
    exec(sys.argv[1])
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("use", "extra"),
    [
        ("import xpdiff.sklearn", "sklearn"),
        ("import xpdiff.torch", "torch"),
        ("import xpdiff.jax", "jax"),
        ("import xpdiff.dask", "dask"),
        ("import xpdiff.plot; xpdiff.plot.tuning(None)", "plot"),
        ("xd.vjp(problem, 1, 1, xd.Exact(xd.tapes.HDF5('tape')))", "hdf5"),
        ("xd.tune(problem, 1, problem, path='run.h5')", "hdf5"),
        ("xd.tune([problem] * 2, 1, [problem] * 2, n_jobs=2)", "parallel"),
        ("xd.solve(xd.terms.from_function(min), 1, x0=0)", "autograd"),
        ("xd.solve(problem, 1, progress=True)", "progress"),
        ("xd.to_backend(1, 'cupy')", "cuda12"),
    ],
)
def test_without_extras_the_core_works_and_each_optional_part_names_its_extra(use, extra, tmp_path):
    command = [sys.executable, "-c", WITHOUT_EXTRAS, use]
    assert f'pip install "xpdiff[{extra}]"' in subprocess.check_output(
        command, text=True, cwd=tmp_path
    )
