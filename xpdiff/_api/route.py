"""Picks how a call runs: as a batch, compiled by JAX, or as one problem."""

from dataclasses import replace

from xpdiff._api.answer import Answer
from xpdiff._api.asks import Ask
from xpdiff._api.batch import answer_batch
from xpdiff._api.bound import Bound
from xpdiff._api.call import Call
from xpdiff._api.compiled import run_compiled, staged
from xpdiff._api.options import Options


def answer(bound: Bound, ask: Ask, options: Options) -> Answer:
    request = staged(bound.request, bound.binding)
    has_function = request is not bound.request
    bound = bound.of_same_arrays(request)
    if bound.space.batch:
        return answer_batch(bound, ask, options)
    # Built-in terms have better preconditioners than a run in lockstep could give them.
    compiled = run_compiled(bound, ask, options) if has_function and not options.is_fixed else None
    if compiled and compiled[1]:
        return replace(compiled[0], error=float(compiled[0].error))
    return Call(bound, options).answer(ask)
