"""A table as features and labels."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from xpdiff._core.errors import InputError
from xpdiff.datasets._cells import Column, find_decimal
from xpdiff.datasets._formats import read
from xpdiff.datasets._layout import find_separator, split


@dataclass(frozen=True, eq=False)
class Table:
    """Features and labels. It unpacks as `A, b = table`.

    Attributes:
        features: One row a sample, of shape (samples, features).
        labels: The numbers in the label column, or for text, positions in `classes`.
        names: The name of each feature.
        classes: The text labels in alphabetical order; empty if the labels are numbers.
        path: The file that was read.
    """

    features: NDArray[np.float64]
    labels: NDArray[np.float64]
    names: tuple[str, ...]
    classes: tuple[str, ...]
    path: Path

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return iter((self.features, self.labels))


def read_table(
    path: str | os.PathLike[str],
    *,
    label: str | int = -1,
    ignore: str | int | Sequence[str | int] = (),
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str = "refuse",
) -> Table:
    """Read a table. An option left as None is worked out from the file.

    Args:
        path: Text, xlsx, Parquet, LIBSVM or ARFF, plain or compressed, with one sample a row.
        label: The column of labels, by name or index. An index counts the columns that are not
            ignored. Without a header, the names are "column 1", "column 2" and so on.
        ignore: Columns to leave out, by name or index. All others are features.
        header: Whether the first row holds column names.
        skip: The number of lines to pass over first.
        separator: The character between cells. A space stands for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The name of the file's text encoding.
        missing: "refuse" a missing cell, "drop" its row, or fill a feature with its "mean".

    Raises:
        ValueError: The file is damaged or can be read in two ways. The message names the line.
    """
    if not isinstance(skip, int) or skip < 0:
        raise InputError(f"`skip` is a number of lines, 0 or more, not {skip!r}.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"`separator` is one character, such as ';', not {separator!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` is '.' or ',', not {decimal!r}.")
    if missing not in ("refuse", "drop", "mean"):
        raise InputError(f"`missing` is 'refuse', 'drop' or 'mean', not {missing!r}.")
    path, ignore = Path(path).expanduser(), [ignore] if isinstance(ignore, str | int) else ignore
    try:
        if isinstance(columns := read(path.read_bytes(), encoding), bytes):
            separator = separator or find_separator(columns, skip)
            columns = split(columns, skip, separator, header, decimal)
        *features, target = used = _without_gaps(_select(columns, label, ignore), missing)
        mark = decimal or find_decimal(used, separator or ",") or "."
        names, values = zip(*(pair for c in features for pair in c.features(mark)), strict=True)
        labels, classes = target.classes() if target.is_text() else (target.numbers(mark), ())
    except (OSError, InputError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else error
        raise InputError(f"Cannot read {path}: {cause}") from error
    matrix = np.column_stack(values)
    if missing == "mean":
        matrix = np.where(np.isnan(matrix), np.nanmean(matrix, axis=0), matrix)
    return Table(matrix, labels.copy(), names, classes, path)


def _select(columns: list[Column], label: str | int, ignore: Sequence[str | int]) -> list[Column]:
    """The columns of features, and last the column of labels."""
    ignored = [_find(columns, key) for key in ignore]
    target = _find(kept := [column for column in columns if column not in ignored], label)
    for c in (column for column in kept if column.is_index):
        if c is target:  # Words that repeat are labels, not the names of rows.
            words = c.is_text() and 2 * len(set(c.cells)) <= len(c.cells)
            doubtful = isinstance(label, int) and not words
        else:
            doubtful = not c.is_text() and any(c.numbers(".") % 1)
        if doubtful:
            raise c.error(0, "this may be an index", "give it a name, or put it in `ignore`")
    if not (features := [c for c in kept if c is not target and not c.is_index]):
        raise InputError("a table needs a column of labels and at least one of features.")
    named = [c for c in kept if c.name.lower() in ("class", "label", "target")]
    if label == -1 and named and target not in named:
        doubt = f"The labels are {target.name!r}, not {named[0].name!r}; name one as `label`."
        warnings.warn(doubt, stacklevel=3)
    return [*features, target]


def _find(columns: list[Column], key: str | int) -> Column:
    if isinstance(key, str):
        found = [c for c in columns if key.casefold() in map(str.casefold, (c.name, f"# {c.name}"))]
    else:
        found = [columns[key]] if -len(columns) <= key < len(columns) else []
    if len(found) != 1:
        names = ", ".join(repr(column.name) for column in columns)
        raise InputError(f"{key!r} matches {len(found) or 'none'} of the columns {names}.")
    return found[0]


def _without_gaps(columns: list[Column], missing: str) -> list[Column]:
    """Drop the rows that `missing` gives up, and refuse gaps that nothing will fill."""
    gaps = np.array([column.gaps() for column in columns])
    keep = ~gaps.any(axis=0) if missing == "drop" else ~gaps[-1]
    for column, gap in zip(columns, gaps, strict=True):
        if gap.any() and (missing == "refuse" or gap[keep].all()):
            what = "label" if column is columns[-1] and column.is_text() else "value"
            cause = f"the {what} is missing, in {gap.sum()} of {len(gap)} rows"
            way = "set `missing` to 'drop' or 'mean'" if missing == "refuse" else "use `ignore`"
            raise column.error(gap.argmax(), cause, f"fill it in, or {way}")
    rows = slice(None) if keep.all() else keep
    return [
        replace(column, cells=column.cells[rows], lines=column.lines[rows]) for column in columns
    ]
