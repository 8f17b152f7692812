"""A tape's folder: who may use it, and changes that leave it sound wherever they are cut off."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from xpdiff._core.arrays import Array
from xpdiff._core.errors import TapeError
from xpdiff._core.optional import require
from xpdiff._store.files import clear_partials, partial_target
from xpdiff._store.stored import sole_writer
from xpdiff.tapes._format import (
    INDEX,
    BadSegmentError,
    Header,
    bad_segment,
    read_index,
    read_segment,
    segment_name,
    segment_span,
    write_index,
    write_segment,
)

LOCK = "tape.lock"
# What file managers, editors and file systems put in a folder unasked.
LITTER = re.compile(r"\..*|(eh)?thumbs\.db|desktop\.ini|icon\r|@eadir|lost\+found", re.IGNORECASE)
# The index is rewritten whole. Doing so at this growth keeps the total work linear.
REINDEX_GROWTH = 1.125


class Folder:
    """The segments under one path, which cover the iterates from x_0 on.

    Attributes:
        header: The run that they belong to, or None if there are none.
        spans: The iterates in each segment, in order, including any whose file has gone.
    """

    def __init__(self, path: Path, obstacle: str | None) -> None:
        self.path, self._obstacle = path, obstacle
        self.header: Header | None
        self.header, self._indexed = read_index(path) or (None, [])
        on_disk = [span for name in os.listdir(path) if (span := segment_span(name))]
        if on_disk and not self.header:  # A lost index is rebuilt from the segments.
            self.header = _first_header(path, _chain(on_disk))
        self.spans = _chain([*self._indexed, *on_disk])

    @property
    def count(self) -> int:
        """The number of iterates, x_0 included."""
        return self.spans[-1].stop if self.spans else 0

    def read(self, span: range) -> Array:
        return read_segment(self.path, span, self.header)[1]

    def check_present(self, steps: int) -> None:
        """Fail now, and not at the end of a long run, if the first `steps` steps have a gap."""
        for span in self.spans:
            if span.start <= steps and not (path := self.path / segment_name(span)).exists():
                raise bad_segment(path, span, "is missing")

    def check_writable(self) -> None:
        if self._obstacle:
            raise TapeError(
                f"Cannot add to the tape {self.path}, which has {max(self.count - 1, 0):,} steps: "
                f"{self._obstacle}. Copy it to a folder that you can write to, or choose another."
            )

    def count_sound(self) -> int:
        """Read the segments, and count the iterates before the first bad one."""
        for span in self.spans:
            try:
                self.read(span)
            except BadSegmentError:
                return span.start
        return self.count

    def append(self, header: Header, rows: Array) -> None:
        span = range(self.count, self.count + len(rows))
        with self._writing(segment_name(span)):
            write_segment(self.path, span, header, rows)
        self.header = header
        self.spans.append(span)
        if len(self.spans) > REINDEX_GROWTH * len(self._indexed):
            self._reindex()

    def truncate(self, count: int) -> None:
        """Keep `count` iterates. The index goes first, then the newest, so no gap ever shows."""
        if self.count > count:
            with self._writing(INDEX):
                (self.path / INDEX).unlink(missing_ok=True)
                self._indexed = []
                while self.count > count:
                    (self.path / segment_name(self.spans.pop())).unlink(missing_ok=True)

    def tidy(self) -> None:
        """Clear away what a killed writer left, and bring the index up to date."""
        if not self._obstacle:
            clear_partials(self.path, _is_own)
            self._reindex()

    def _reindex(self) -> None:
        if self.header and self.spans != self._indexed:
            with self._writing(INDEX):
                write_index(self.path, self.spans, self.header)
            self._indexed = self.spans.copy()

    @contextmanager
    def _writing(self, name: str) -> Iterator[None]:
        self.check_writable()
        try:
            yield
        except OSError as error:
            raise TapeError(
                f"Cannot write {self.path / name}: {error.strerror}. The tape keeps its first "
                f"{max(self.count - 1, 0):,} steps, and the same call resumes from there."
            ) from error


@contextmanager
def claim(path: Path) -> Iterator[Folder]:
    """Open the tape at `path`, or make room for one, and keep other calls out meanwhile."""
    require("h5py", "hdf5", "An HDF5 tape")
    with ExitStack() as held:
        try:
            _check_is_tape(path)
            obstacle = held.enter_context(sole_writer(path / LOCK, f"The tape {path}", TapeError))
            folder = Folder(path, obstacle)
        except OSError as error:
            raise TapeError(f"Cannot open a tape at {path}: {error.strerror}.") from error
        yield folder


def _check_is_tape(path: Path) -> None:
    """Refuse a path that holds something else, before even a lock is put there."""
    if not path.exists():
        return
    if not path.is_dir():
        raise TapeError(f"{path} is a file, and a tape is a folder. Choose another path.")
    names = set(os.listdir(path))
    if any(map(segment_span, names)) or read_index(path):
        return
    names = {name for name in names - {LOCK} if not LITTER.fullmatch(name)}
    if others := sorted(name for name in names if not _is_own(partial_target(name))):
        raise TapeError(f"{path} is not a tape: it holds {others[0]}. Choose another path.")


def _first_header(path: Path, spans: list[range]) -> Header:
    for span in spans:
        with suppress(BadSegmentError):
            return read_segment(path, span, None)[0]
    raise TapeError(f"{path} has no index and no sound segment. Choose another path, or delete it.")


def _is_own(name: str) -> bool:
    return bool(name == INDEX or segment_span(name))


def _chain(spans: list[range]) -> list[range]:
    """Put `spans` end to end from 0, with one more for each gap."""
    chain, reached = [], 0
    for span in sorted(spans, key=lambda span: span.start):
        if span.start > reached:
            chain.append(range(reached, span.start))
        if span.start >= reached:
            chain.append(span)
            reached = span.stop
    return chain
