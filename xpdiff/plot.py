"""Convergence and tuning histories, on Matplotlib axes."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any
from weakref import WeakSet

import numpy as np

from xpdiff._api.results import Iterate
from xpdiff._core.arrays import Array, to_host
from xpdiff._core.errors import InputError
from xpdiff._core.optional import require
from xpdiff._tuning.tune import Tuned

__all__ = ["convergence", "tuning"]

_CURVES: WeakSet[Any] = WeakSet()


def convergence(iterates: Iterable[Iterate], *, label: str | None = None, ax: Any = None) -> Any:
    """Plot how far each step moved x and the derivative, and return the axes.

    Args:
        iterates: What a run's callback was given, as `callback=iterates.append` collects it.
        label: Starts the curves' labels, as typed, to tell runs on the same axes apart.
        ax: The axes to draw on; new ones if left out.
    """
    phases: dict[str, list[Iterate]] = {}
    for iterate in iterates:
        seen = phases.setdefault(iterate.phase, [])
        # A phase that started over has its last pass drawn.
        if seen and iterate.step < seen[-1].step:
            seen.clear()
        seen.append(iterate)
    if not phases:
        raise InputError("There are no iterates. Collect them with callback=iterates.append.")
    ax, colour = _axes(ax), None
    for (phase, seen), style in zip(phases.items(), ("-", "--"), strict=False):
        values = [_flat(iterate.value) for iterate in seen]
        # NaN leaves a gap where a step of zero has no logarithm.
        moves = [np.linalg.norm(b - a) or np.nan for a, b in pairwise(values)]
        name = f"{label}: {phase}" if label else phase
        (line,) = ax.plot([i.step for i in seen[1:]], moves, style, color=colour, label=name)
        colour = line.get_color()
        _CURVES.add(line)
    ax.set(xlabel="step", ylabel="distance moved", yscale="log")
    _legend(ax)
    return ax


def tuning(result: Tuned, *, label: str | None = None, ax: Any = None) -> Any:
    """Plot the outer loss, and any held-out loss, against the steps of `tune`; return the axes.

    Args:
        label: Starts the curves' labels, as typed, to tell runs on the same axes apart.
        ax: The axes to draw on; new ones if left out.
    """
    ax, prefix = _axes(ax), f"{label}: " if label else ""
    (line,) = ax.plot([step.loss for step in result.history], ".-", label=f"{prefix}outer")
    _CURVES.add(line)
    holdout = np.array([step.holdout for step in result.history])
    if not np.isnan(holdout).all():
        best = [int(np.nanargmin(holdout))]
        ax.plot(holdout, "--o", markevery=best, color=line.get_color(), label=f"{prefix}held out")
        _CURVES.add(ax.lines[-1])
    ax.set(xlabel="step", ylabel="loss")
    ax.xaxis.get_major_locator().set_params(integer=True)
    _legend(ax)
    return ax


def _axes(given: Any) -> Any:
    return given or require("matplotlib.pyplot", "plot", "xpdiff.plot").subplots()[1]


def _legend(ax: Any) -> None:
    """Our curves' labels as typed. Matplotlib hides "_name", and takes "$...$" for mathematics."""
    shown = ax.get_legend_handles_labels()[0]
    lines = [line for line in ax.lines if line in _CURVES or line in shown]
    handles = lines + [handle for handle in shown if handle not in lines]
    texts = ax.legend(handles, [""] * len(handles)).get_texts()
    for handle, text in zip(handles, texts, strict=True):
        text.set_text(handle.get_label())
        if handle in lines and handle in _CURVES:
            text.set_parse_math(False)


def _flat(value: Any) -> Array:
    parts = value.values() if isinstance(value, dict) else [value]
    return np.concat([to_host(part).ravel() for part in parts])
