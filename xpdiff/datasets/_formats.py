"""From the bytes of a file to text, or to columns where the format has its own."""

import importlib
import io
import re
import unicodedata
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from xpdiff._core.errors import InputError, XpdiffError
from xpdiff._core.optional import require
from xpdiff.datasets._cells import Column
from xpdiff.datasets._layout import split

_PACKED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ"}
_MARKED = {"utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-16": rb"\xff\xfe|\xfe\xff"}
_LIBSVM = rb"(?:#.*\n|[-+.\de]* *\n)*+[-+.\de]+(?:[ \t]+(?:\d+|qid):[-+.\w]+)++\s*?(?:[#\n]|$)"


def read(content: bytes, encoding: str | None) -> bytes | list[Column]:
    """The text of a table in UTF-8, or its columns if the format has its own."""
    try:
        return _read(content, encoding)
    except (XpdiffError, Warning):
        raise
    except MemoryError as error:
        raise InputError(
            "it is too large for a dense table; load it as a sparse matrix."
        ) from error
    except Exception as error:  # Each library has errors of its own.
        raise InputError(f"it seems damaged ({error}); save it again as CSV.") from error


def _read(content: bytes, encoding: str | None) -> bytes | list[Column]:
    if module := next((name for name, mark in _PACKED.items() if re.match(mark, content)), None):
        content = importlib.import_module(module).decompress(content)
    if content.startswith(b"PAR1\x15"):
        require("pyarrow", "tables", "Reading Parquet")
        frame = require("pandas", "tables", "Reading Parquet").read_parquet(io.BytesIO(content))
        return [_column(str(name), series) for name, series in frame.items()]
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        if b"xl/workbook.xml" not in content:
            raise InputError("it is an archive, or a workbook other than xlsx; save it as CSV.")
        require("openpyxl", "tables", "Reading xlsx")
        load = require("pandas", "tables", "Reading xlsx").read_excel
        book = load(io.BytesIO(content), None, header=None, dtype=str, na_filter=False)
        if len(used := [name for name in book if book[name].size] or [*book][:1]) > 1:
            warnings.warn(f"Of the sheets {used}, only the first was read.", stacklevel=4)
        return _recode(book[used[0]].to_csv(header=False, index=False).encode(), None)
    text = _recode(content, encoding)
    if re.match(_LIBSVM, text):
        load = require("sklearn.datasets", "tables", "Reading LIBSVM").load_svmlight_file
        features, labels = load(io.BytesIO(text))
        columns, rows = enumerate([*features.toarray().T, labels], 1), np.arange(len(labels)) + 1
        return [Column(f"column {k}", cells, rows) for k, cells in columns]
    return _arff(text) if re.match(rb"(?i)(?:%.*|\s)*+@relation\s", text) else text


def _column(name: str, series: Any) -> Column:
    rows, nominal = np.arange(len(series)) + 1, series.dtype == "category"
    if series.dtype.kind in "iuf":
        return Column(name, series.to_numpy(float, na_value=np.nan), rows)
    return Column(name, series.astype("string").to_numpy(object, na_value=""), rows, nominal)


def _arff(text: bytes) -> list[Column]:
    """Read as CSV. SciPy's reader passes over surplus values, and fails on many quoted ones."""
    head, *data = re.split(rb"(?im)^ *@data\b", re.sub(rb"(?m)^ *%.*", b"", text), maxsplit=1)
    if not data or re.search(rb"(?m)^ *\{|, *\{[\d.]+\} *$", data[0]):
        raise InputError("sparse or weighted ARFF, or one with no @data, is not read; use CSV.")
    found = re.findall(rb"""(?i)@attribute\s+(['"]?)(.+?)\1(?:\s*(\{)|\s)""", head)
    names = b"\n" * head.count(b"\n") + b",".join(b'"%s"' % name for _, name, _ in found)
    rows = re.sub(rb"(?m)(^|,) *'((?:[^'\\\n]|\\.)*)' *", rb'\1"\2"', data[0])
    columns = zip(split(names + rows, 0, ",", True, "."), found, strict=True)
    return [replace(column, nominal=bool(brace)) for column, (_, _, brace) in columns]


def _recode(text: bytes, encoding: str | None) -> bytes:
    encoding = encoding or next((n for n, mark in _MARKED.items() if re.match(mark, text)), None)
    try:
        if encoding or not text.isascii():
            text = unicodedata.normalize("NFC", text.decode(encoding or "utf-8")).encode()
    except LookupError:
        raise InputError(f"there is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        # Excel's plain "CSV" in the West. A wrong guess garbles names but changes no number.
        if encoding or "\ufffd" in (western := text.decode("cp1252", "replace")):
            raise _at(
                text, error.start, f"this is not {encoding or 'UTF-8'}; set `encoding`"
            ) from None
        guess = "The table is not UTF-8 and was read as Windows-1252; if wrong, set `encoding`."
        warnings.warn(guess, UnicodeWarning, stacklevel=5)
        text = western.encode()
    text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
    if b"\0" in text:
        raise _at(text, text.index(0), "a NUL character; if the file is UTF-16, set `encoding`")
    start, limit = 0, 4_000_000
    while len(text) - start > limit:
        if (end := text.rfind(b"\n", start, start + limit + 1)) < 0:
            raise _at(text, start, f"a line may have {limit:,} bytes; put each sample on its own")
        start = end + 1
    return text.removeprefix("\N{BYTE ORDER MARK}".encode())


def _at(text: bytes, position: int, cause: str) -> InputError:
    return InputError(f"line {len(text[: position + 1].splitlines())}: {cause}.")
