"""A stand-in for CuPy that computes with NumPy, and is as strict as CuPy about where data live.

With the folder above this one on `PYTHONPATH`, `import cupy` gives the stand-in. It reads the
names and keywords of CuPy's functions from CuPy's own files, and runs CuPy's own sparse classes.
It looks for those files in the folder `$CUPY_FILES`, then on `sys.path`. So in another environment,
either `pip install --no-deps cupy-cuda12x`, or set `CUPY_FILES` to a `site-packages` that has it.

    with cupy_stand_in.counting() as counts:
        ...
    assert counts.waits == 0
"""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Counts:
    """What a GPU would have been asked to do, by all threads."""

    # Reads to the host, and operations whose result's size or status the host must know.
    waits: int = 0
    uploaded_bytes: int = 0
    downloaded_bytes: int = 0
    # Calls that make or change an array. Each is at least one kernel launch on a GPU.
    operations: int = 0
    # Dense and sparse products, by the shape of the operand that has more entries.
    products: Counter = field(default_factory=Counter)
    # Matrices that cuBLAS cannot read as they lie, and that a product therefore copies.
    strided_copies: int = 0
    # Transposed sparse products, which add in no fixed order.
    unordered_products: int = 0


open_counts = []


@contextmanager
def counting():
    """Count what happens inside the block. Blocks may nest."""
    counts = Counts()
    open_counts.append(counts)
    try:
        yield counts
    finally:
        open_counts.remove(counts)


def count(name, amount=1):
    for counts in open_counts:
        setattr(counts, name, getattr(counts, name) + amount)


def count_product(shape):
    for counts in open_counts:
        counts.products[shape] += 1
