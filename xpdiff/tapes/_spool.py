"""The traffic between the device and a tape's folder, a segment at a time."""

import time
from bisect import bisect_right
from collections.abc import Iterator
from concurrent.futures import Executor, Future

import numpy as np

from xpdiff._core.arrays import Array, Space, to_host
from xpdiff._core.errors import TapeError
from xpdiff.tapes._folder import Folder
from xpdiff.tapes._format import Header

# Slow steps fill no segment for hours, and a crash should not cost that much.
COMMIT_SECONDS = 30.0
# JAX compiles a stack for its number of arguments, which for thousands takes 20 seconds.
STACK_WIDTH = 64


class Spool:
    """A growing list of iterates, of which only a few segments' worth are ever in memory.

    `worker` is one thread. It writes a segment while the next is computed, and reads one while
    the last is used; other threads may touch the folder only after `wait`. `size` iterates make
    a segment, and the list starts with the `stored` that the folder has already.
    """

    def __init__(
        self, folder: Folder, worker: Executor, header: Header, space: Space, size: int, stored: int
    ) -> None:
        self._folder, self._worker, self._header, self._space = folder, worker, header, space
        self._size = size
        self._first = stored  # The index of the first pending iterate.
        self._pending: list[Array] = []
        self._due = time.monotonic() + COMMIT_SECONDS
        self._writing: Future[None] | None = None
        self._loaded: tuple[range, Array] = range(0), None

    def __len__(self) -> int:
        return self._first + len(self._pending)

    def append(self, iterate: Array) -> None:
        self._pending.append(iterate)
        if len(self._pending) >= self._size or time.monotonic() > self._due:
            self.commit()

    def commit(self) -> None:
        """Start writing the pending iterates, unless x_0 is all there is."""
        if self._pending and len(self) > 1:
            self.wait()
            first, rows = self._first, to_host(self._stack(self._pending))
            self._first, self._pending = len(self), []
            self._writing = self._worker.submit(self._write, first, rows)
            self._due = time.monotonic() + COMMIT_SECONDS

    def wait(self) -> None:
        """Let the latest write finish, and raise what it raised."""
        if self._writing:
            self._writing.result()

    def _stack(self, iterates: list[Array]) -> Array:
        xp, starts = self._space.xp, range(0, len(iterates), STACK_WIDTH)
        blocks = [xp.stack(iterates[start : start + STACK_WIDTH]) for start in starts]
        return xp.concat(blocks) if len(blocks) > 1 else blocks[0]

    def _write(self, first: int, rows: Array) -> None:
        # A later call must not inherit a run that blew up, so the tape ends where that began.
        if not np.isfinite(rows[-1]).all():
            rows = rows[: np.isfinite(rows).reshape(len(rows), -1).all(axis=1).argmin()]
        if first == self._folder.count and len(rows):
            self._folder.append(self._header, rows)

    def __getitem__(self, k: int) -> Array:
        """The stored iterate x_k. Its segment stays loaded, as the next k is usually near."""
        if k not in self._loaded[0]:
            span = self._spans_back_from(k)[0]
            self._loaded = span, self._space.asarray(self._folder.read(span))
        span, block = self._loaded
        return self._row(block, k - span.start)

    def newest_first(self, last: int) -> Iterator[Array]:
        """Yield x_last, ..., x_0."""
        self._loaded = range(0), None
        self.commit()
        spans = self._spans_back_from(last)
        ahead = self._worker.submit(self._folder.read, spans[0])
        for span, following in zip(spans, [*spans[1:], None], strict=True):
            block = self._space.asarray(ahead.result())
            if following:
                ahead = self._worker.submit(self._folder.read, following)
            for row in range(min(last, span[-1]) - span.start, -1, -1):
                yield self._row(block, row)

    def _spans_back_from(self, k: int) -> list[range]:
        self.wait()
        if k >= self._folder.count:
            raise TapeError(f"The tape has no iterate {k:,}: the run was not finite by then.")
        spans = self._folder.spans
        return spans[bisect_right(spans, k, key=lambda span: span.start) - 1 :: -1]

    def _row(self, block: Array, row: int) -> Array:
        # A view would start off the allocator's alignment, and vector kernels round by it.
        return self._space.xp.asarray(block[row, ...], copy=True)
