"""Keeps torch's own tools out of a run: they would take its operations for the network's."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import cache
from typing import Any, TypeVar

from xpdiff._core.arrays import Array, Shape
from xpdiff._core.optional import require
from xpdiff._core.trees import Packing

torch = require("torch", "torch", "xpdiff.torch")

T = TypeVar("T")
Product = Callable[[Sequence[Array]], Sequence[Array]]

_products: dict[int, Callable[[Array], Array]] = {}


def without_hooks(run: Callable[[], T], device: Array) -> T:
    """`torch.func` refuses the hooks that `checkpoint` sets, and only a new thread lacks them."""
    has_hooks = True
    with suppress(RuntimeError), torch.autograd.graph.disable_saved_tensors_hooks("A test."):
        has_hooks = False
    if not has_hooks:
        return run()
    stream = nullcontext() if device.type == "cpu" else torch.accelerator.current_stream(device)

    def on_stream() -> T:
        with stream:
            return run()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(on_stream).result()


def is_vectorised(tensor: Array) -> bool:
    """Whether `torch.autograd` maps it, by an older `vmap` that knows nothing of a Function."""
    with suppress(RuntimeError):
        tensor.detach()
        return False
    return True


def seed_by_seed(product: Product, seeds: Sequence[Array], shapes: list[Shape]) -> list[Array]:
    """That `vmap` does loop over a registered operator, from one tensor to one."""
    given = Packing(None, {str(k): tuple(seed.shape) for k, seed in enumerate(seeds)})

    def flat(tensors: Sequence[Array]) -> Array:
        return torch.cat([each.reshape(-1) for each in tensors])

    _products[id(product)] = lambda seed: flat(product([*given.split(torch, seed).values()]))
    try:
        whole = _operator()(flat(seeds), id(product))
    finally:
        del _products[id(product)]
    parts = whole.split([math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@cache
def _operator() -> Any:
    library = torch.library.Library("xpdiff", "FRAGMENT")
    library.define("product(Tensor seed, int key) -> Tensor")
    library.impl("product", lambda seed, key: _products[key](seed), "CompositeExplicitAutograd")
    # The operator lives only as long as its library.
    return lambda seed, key, _=library: torch.ops.xpdiff.product(seed, key)
