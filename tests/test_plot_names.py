"""A run's name is drawn as it was typed."""

import io

import matplotlib
import pytest
from matplotlib.figure import Figure

import xpdiff as xd
import xpdiff.plot

PROBLEM = xd.terms.Distance([1.0]) + xd.terms.Ridge(xd.Param("u"))
NAMES = ["_first", "from $5 to $10", r"$\nonsense{$", r"a\$b"]


def convergence(**options):
    iterates = []
    solver = xd.solvers.GradientDescent(0.25)
    xd.solve(PROBLEM, 1.0, solver=solver, steps=3, callback=iterates.append)
    xpdiff.plot.convergence(iterates, **options)


def tuning(**options):
    tuned = xd.tune(PROBLEM, 1.0, xd.terms.Distance([0.3]), holdout=xd.terms.Distance([0.4]))
    xpdiff.plot.tuning(tuned, **options)


def drawn(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    return picture.getvalue()


@pytest.mark.parametrize(
    ("plot", "curves"), [(convergence, ["solve"]), (tuning, ["outer", "held out"])]
)
def test_names_are_drawn_as_typed(plot, curves):
    ax = Figure().subplots()
    for name in NAMES:
        plot(label=name, ax=ax)
    labels = [f"{name}: {curve}" for name in NAMES for curve in curves]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    picture = drawn(ax)
    assert all(f">{label}</text>" in picture for label in labels)


def test_the_callers_own_curves_keep_matplotlibs_rules():
    ax = Figure().subplots()
    ax.plot([1, 2], label="_hidden")
    ax.bar([1], [2], label=r"$\alpha$")
    convergence(label="_run", ax=ax)
    assert len(ax.get_legend().get_texts()) == 2
    assert ">α</tspan>" in drawn(ax)
