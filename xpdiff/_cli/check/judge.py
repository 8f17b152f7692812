"""Runs a check or times a workload, and gives a verdict whatever goes wrong."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

import xpdiff as xd
from xpdiff._cli.check import devices
from xpdiff._cli.check.cases import Case, prepare
from xpdiff._cli.check.sample import Sample, UnsupportedError

PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
TIMED_RTOL = 1e-6
# A workload's calls stop at this many, or once the warm ones have taken this many seconds.
TIMED_CALLS, TIMED_SECONDS = 6, 5.0


class Outcome(NamedTuple):
    verdict: str
    gap: float = math.nan
    tolerance: float = math.nan
    note: str = ""


class _WrongError(Exception):
    """A result has a fault that no gap measures."""


def outcome_of(check: Callable[[], Outcome]) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("error", xd.ConvergenceWarning)
        try:
            return check()
        except (UnsupportedError, xd.MissingExtraError) as error:
            return Outcome(SKIPPED, note=str(error))
        except _WrongError as error:
            return Outcome(FAILED, note=str(error))
        except Exception as error:
            return Outcome(FAILED, note=f"{type(error).__name__}: {error}")


def run_case(case: Case, backend: str, dtype: str, seed: int) -> Outcome:
    sample = Sample(backend, dtype, seed)
    if case.refusal:
        try:
            case.call(sample)
        except xd.XpdiffError as error:
            if case.refusal not in str(error):
                raise
            return Outcome(PASSED, note=str(error))
        raise _WrongError("it gave a result, where it should have raised")
    first, second = (_fetch(case.call(sample), sample) for _ in range(2))
    truth = _on_numpy(lambda: (case.truth or case.call)(Sample("numpy", dtype, seed)))
    outcome = _compare(first, _as_list(truth), case.tolerances[dtype])
    if [part.tobytes() for part in first] != [part.tobytes() for part in second]:
        return outcome._replace(verdict=FAILED, note="the same call twice gave different bits")
    return outcome


def time_workload(
    name: str, size: float, backend: str, seed: int, seconds: dict[str, np.ndarray]
) -> Outcome:
    """Put the time of each call in `seconds`, under the backend's name, and compare the answers."""

    def timed(library: str) -> list[np.ndarray]:
        sample = Sample(library, "float64", seed)
        call, times = prepare(name, size, TIMED_RTOL, sample), list[float]()
        value = sample.u
        while len(times) < TIMED_CALLS and sum(times[1:]) < TIMED_SECONDS:
            devices.wait(library, value)
            started = time.perf_counter()
            value = call()
            devices.wait(library, value)
            times.append(time.perf_counter() - started)
        seconds[library] = np.array(times)
        return _fetch(value, sample)

    return _compare(timed(backend), _on_numpy(lambda: timed("numpy")), 3 * TIMED_RTOL)


def _on_numpy(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except (xd.SolveError, xd.ConvergenceWarning) as error:
        raise _WrongError(f"NumPy gave no reference: {error}") from error


def _as_list(arrays: Any) -> list[Any]:
    return arrays if isinstance(arrays, list) else [arrays]


def _fetch(arrays: Any, sample: Sample) -> list[np.ndarray]:
    """Results on the host, if they have the library, device and dtype of the inputs."""

    def kind(array: Any) -> str:
        return f"{type(array).__module__} {array.dtype} on {compat.device(array)}"

    for array in _as_list(arrays):
        if kind(array) != kind(sample.u):
            raise _WrongError(f"the result is {kind(array)}, not {kind(sample.u)}")
    return [xd.to_backend(array, "numpy") for array in _as_list(arrays)]


def _compare(ours: list[np.ndarray], truths: list[np.ndarray], tolerance: float) -> Outcome:
    gaps = []
    for value, truth in zip(ours, truths, strict=True):
        if value.shape != truth.shape:
            raise _WrongError(f"the result has the shape {value.shape}, not {truth.shape}")
        gaps.append(np.linalg.norm(value - truth) / (np.linalg.norm(truth) or 1))
    gap = float(np.max(gaps))
    if gap <= tolerance:
        return Outcome(PASSED, gap, tolerance)
    return Outcome(FAILED, gap, tolerance, f"the gap is {gap:.1e}, and {tolerance:.0e} is allowed")
