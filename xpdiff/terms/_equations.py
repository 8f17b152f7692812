"""Problems that are equations, and no minimisation."""

from collections.abc import Callable, Iterable
from typing import Any

from xpdiff._core.errors import InputError
from xpdiff._problem.equation import Kind
from xpdiff._problem.param import Param
from xpdiff._problem.term import Term
from xpdiff.terms._callables import Callables
from xpdiff.terms._engines import EngineName
from xpdiff.terms._function import Function

Given = Callable[..., Any] | None


def fixed_point(
    g: Callable[[Any, Any], Any],
    params: Iterable[Param] = (),
    *,
    engine: EngineName | None = None,
    jvp: Given = None,
    vjp: Given = None,
    mixed: Given = None,
    mixed_transpose: Given = None,
) -> Term:
    """The problem x = g(x, u), whose solution is the limit of x ← g(x, u) from `x0`.

    g gets one problem's x and u, and returns a value laid out as x. Its derivatives are automatic,
    as for `terms.from_function`, unless you give any of them. Then give those that your calls use.

    Args:
        params: `Param`s that name parts of u, and give their bounds to `tune`.
        engine: What differentiates g, as for `terms.from_function`.
        jvp: `jvp(x, u, v)` is (∂g/∂x) v, for forward mode.
        vjp: `vjp(x, u, v)` is (∂g/∂x)ᵀ v, for reverse mode.
        mixed: `mixed(x, u, du)` is (∂g/∂u) du, for forward mode.
        mixed_transpose: `mixed_transpose(x, u, v)` is (∂g/∂u)ᵀ v, laid out as u, for reverse mode.
    """
    given = {"hvp": jvp, "vjp": vjp, "mixed": mixed, "mixed_transpose": mixed_transpose}
    return _equation("fixed point", g, params, engine, given)


def root(
    F: Callable[[Any, Any], Any],
    params: Iterable[Param] = (),
    *,
    engine: EngineName | None = None,
    jvp: Given = None,
    vjp: Given = None,
    mixed: Given = None,
    mixed_transpose: Given = None,
) -> Term:
    """The problem F(x, u) = 0, solved by Newton's method from `x0`.

    F returns a value laid out as x. The arguments are those of `fixed_point`, with F for g.
    """
    given = {"hvp": jvp, "vjp": vjp, "mixed": mixed, "mixed_transpose": mixed_transpose}
    return _equation("root", F, params, engine, given)


def _equation(
    kind: Kind,
    function: Callable[[Any, Any], Any],
    params: Iterable[Param],
    engine: EngineName | None,
    given: dict[str, Given],
) -> Term:
    automatic = Function(kind, function, params, engine)
    if all(each is None for each in given.values()):
        return automatic
    if engine:
        raise InputError("Give either an engine or the derivatives, not both.")
    return Callables(kind, automatic._params, grad=function, value=None, grad_u=None, **given)
