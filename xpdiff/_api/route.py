"""Picks how a call runs: compiled by JAX, as a batch, or as one problem."""

from xpdiff._api.answer import Answer
from xpdiff._api.asks import Ask
from xpdiff._api.batch import answer_batch
from xpdiff._api.bound import Bound
from xpdiff._api.call import Call
from xpdiff._api.options import Options


def answer(bound: Bound, ask: Ask, options: Options) -> Answer:
    if bound.space.batch:
        return answer_batch(bound, ask, options)
    return Call(bound, options).answer(ask)
