"""The benchmarks measure what they say they do."""

import sys
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest

import xpdiff as xd
from asv_bench.benchmarks import _workloads as workloads
from asv_bench.benchmarks import accuracy, cost
from asv_bench.benchmarks._case import MODES, Case


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_reaches_the_error_asked_for(mode):
    case = Case(12, condition=20)
    J = xd.jacobian(case.problem, case.u, rtol=1e-11).value
    expected = J @ case.direction if mode.endswith("forward") else case.direction @ J
    found = case.differentiate(mode, "HB", rtol=1e-6).value
    assert np.linalg.norm(found - expected) <= 1e-6 * np.linalg.norm(expected)


def test_heavy_ball_reaches_an_error_in_far_fewer_steps():
    benchmark, steps = accuracy.Accuracy(), {}
    for solver in ("GD", "HB"):
        benchmark.setup("inexact reverse", solver, "numpy", 1e-6)
        steps[solver] = benchmark.track_steps("inexact reverse", solver, "numpy", 1e-6)
    assert steps["HB"] < steps["GD"] / 2


def test_allocation_shows_the_tape():
    case, tape = Case(1000), 200 * 1000 * 8
    assert case.peak_bytes("exact reverse, Memory", "GD", steps=200) > tape
    assert case.peak_bytes("inexact reverse", "GD", steps=200) < tape / 4


def test_a_disk_tape_is_never_reused_or_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    case, seen = Case(5), []
    for _ in range(2):
        case.differentiate("exact reverse, HDF5", "GD", steps=4, callback=seen.append)
    assert sum(it.phase == "solve" and it.step == 3 for it in seen) == 2
    assert not list(tmp_path.iterdir())


def test_cupy_is_skipped_without_a_gpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(is_available=lambda: False))
    with pytest.raises(NotImplementedError, match="GPU"):
        cost.Steps().setup("exact forward", "GD", "cupy", 10)


@pytest.mark.parametrize(
    ("make", "sizes", "shapes"),
    [
        (workloads.tall, {"rows": 8, "cols": 3}, {"A": (8, 3), "b_val": (2,), "u": (3,)}),
        (workloads.sparse, {"rows": 8, "cols": 9}, {"A_val": (2, 9), "b": (8,), "u": (9,)}),
        (workloads.cleaning, {"rows": 8, "cols": 3}, {"A": (8, 3), "y_val": (2,), "u": (8,)}),
        (workloads.denoise, {"side": 6}, {"noisy": (6, 6), "clean": (6, 6), "u": (6, 6)}),
    ],
)
def test_workloads_follow_their_sizes_and_seed(make, sizes, shapes):
    data = make(**sizes)
    assert {name: data[name].shape for name in shapes} == shapes
    assert (make(**sizes)["u"] == data["u"]).all()
    assert (make(seed=1, **sizes)["u"] != data["u"]).all()
