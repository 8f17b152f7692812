"""Files as other programs write them, and long ones, which a library parses."""

import bz2
import gzip
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from xpdiff import XpdiffError
from xpdiff.datasets import read_table

FRAME = pd.DataFrame({"x": [0.1, -2.5, 0], "z": [1 / 3, 0, 8.5], "y": [0, 1, 1]})
CSV = FRAME.to_csv(index=False).encode()
ARFF = """% A comment, with commas, in it, too
@RELATION seeds
@attribute 'the size' numeric
@attribute age {10-19,'over 20'}
@attribute class {0,1}
@data
1.5,10-19,1
?,10-19,1
-2,'over 20',0
"""


@pytest.fixture
def path(tmp_path):
    """With no suffix, as the content alone decides."""
    return tmp_path / "table"


def savetxt(**options):
    return lambda path: np.savetxt(path, FRAME, **options)


def write_table(header, rows):
    body = FRAME.set_axis(rows).to_csv(sep=" ", header=False, quoting=3)
    return lambda path: path.write_text(f"{header}\n{body}")


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(CSV)),
    "xz": lambda path: path.write_bytes(lzma.compress(CSV)),
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, engine="openpyxl"),
    "Parquet": lambda path: FRAME.set_axis([5, 5, 2]).to_parquet(path),
    "savetxt": savetxt(header="x z y"),
    "savetxt, commas": savetxt(header="x,z,y", delimiter=","),
    "savetxt, commas in the header alone": savetxt(header="x, z, y"),
    "savetxt, notes": savetxt(header="Run 3 of 12\nx z y", footer="the end", delimiter=","),
    "write.table": write_table('"x" "z" "y"', ['"1"', '"2"', '"3"']),
    "write.table, named rows": write_table('"x" "z" "y"', ['"ann"', '"bo"', '"cy"']),
    "write.table, no quotes": write_table("x z y", [1, 2, 3]),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_format_gives_the_same_table(path, write):
    write(path)
    table = read_table(path)
    assert table.names == ("x", "z")
    assert np.column_stack(list(table)).tolist() == FRAME.to_numpy().tolist()


@pytest.mark.parametrize("options", [{}, {"zero_based": False, "comment": "seeds"}])
@pytest.mark.parametrize("pack", [bytes, bz2.compress])
def test_libsvm(path, options, pack):
    dump_svmlight_file(FRAME[["x", "z"]], FRAME.y, str(path), **options)
    path.write_bytes(pack(path.read_bytes()))
    assert np.column_stack(list(read_table(path))).tolist() == FRAME.to_numpy().tolist()


def test_libsvm_too_large_to_be_dense_is_not_called_damaged(path):
    path.write_text("1 1:1 2000000000:1\n" * 100_000)  # More than any address space in use.
    with pytest.raises(XpdiffError, match="too large for a dense table"):
        read_table(path)


def test_arff(path):
    path.write_text(ARFF)
    table = read_table(path, missing="drop")
    assert table.names == ("the size", "age=10-19", "age=over 20")
    assert np.column_stack(list(table)).tolist() == [[1.5, 1, 0, 1], [-2, 0, 1, 0]]


def test_parquet_keeps_its_types(path):
    columns = {
        "count": pd.array([1, None, 3], "Int64"),
        "sold": [True, False, False],
        "code": pd.Categorical(["7", "7", "9"]),
        "kind": ["b", "a", "b"],
    }
    pd.DataFrame(columns).to_parquet(path)
    table = read_table(path, missing="mean")
    assert (table.names, table.classes) == (("count", "sold", "code=7", "code=9"), ("a", "b"))
    assert table.features.tolist() == [[1, 1, 1, 0], [2, 0, 1, 0], [3, 0, 0, 1]]


def test_further_sheets_are_mentioned(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name, frame in {"empty": pd.DataFrame(), "one": FRAME, "two": 2 * FRAME}.items():
            frame.to_excel(book, sheet_name=name, index=False)
    with pytest.warns(UserWarning, match="'one', 'two'"):
        assert read_table(path).labels.tolist() == [0, 1, 1]


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz", "xlsx", "Parquet"])
def test_a_file_cut_short_is_refused(path, kind):
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(XpdiffError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARFF + "1,10-19,0,1\n", "line 10: the table has 3 columns"),
        (ARFF + "{0 1, 2 1}\n", "sparse"),
        ("1 1:2 2:3\n0 1:oops\n", "damaged"),
        ("x,y\n" + "1," * 10_000_000, "line 2: a line may have 4,000,000 bytes"),
    ],
    ids=["ARFF", "sparse ARFF", "LIBSVM", "one line of 20 MB"],
)
def test_bad_content_is_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(XpdiffError, match=message):
        read_table(path)


@pytest.mark.parametrize(("kind", "module"), [("xlsx", "openpyxl"), ("Parquet", "pyarrow")])
def test_a_format_names_its_extra(path, monkeypatch, kind, module):
    WRITERS[kind](path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"xpdiff\[tables\]"):
        read_table(path)


@pytest.fixture(params=["NumPy alone", "Arrow"])
def long(request, path, monkeypatch):
    """Writes 300 rows and then `last`. A long title takes the file to the size that Arrow reads."""
    if request.param == "NumPy alone":
        for module in ("pyarrow", "pyarrow.csv", "pandas", "scipy", "sklearn"):
            monkeypatch.setitem(sys.modules, module, None)
    title = "-" * (3_500_000 if request.param == "Arrow" else 1) + "\n"

    def write_and_read(row, last, **options):
        path.write_text(3 * title + 300 * f"{row}\n" + last + "\n")
        return read_table(path, skip=3, **options)

    return write_and_read


@pytest.mark.parametrize(
    ("row", "last", "options", "expected"),
    [
        ("1.5,a", "0.30000000000000004, b ", {}, [0.1 + 0.2, 1]),
        ("1.5  a", " -2\tb", {}, [-2, 1]),
        ("1.5,a", '2, "a"', {}, [2, 0]),
        ("1.5,a", '"1,200.5","b, c"', {}, [1200.5, 1]),
        ("1;0", "2,5;1", {}, [2.5, 1]),
        ("1;0", "1.234;1", {"decimal": ","}, [1234, 1]),
        ("1.5,0", "?,1", {"missing": "mean"}, [1.5, 1]),
        ("1.5,0", "\n2,1\n# the end", {}, [2, 1]),
    ],
)
def test_the_end_of_a_long_table_is_read_like_its_start(long, row, last, options, expected):
    table = np.column_stack(list(long(row, last, **options)))
    assert (len(table), table[-1].tolist()) == (301, expected)


@pytest.mark.parametrize(
    ("row", "last", "message"),
    [
        ("1.5,0", "1,2,0", "line 304: the table has 2 columns"),
        ("1.5,0", "1", "line 304: the table has 2 columns"),
        ("1.5,0", "inf,1", "line 304, column 1: 'inf' is not"),
        ("1.5,0", "1_0,1", "line 304, column 1: '1_0' is not"),
        ("1.5,0", "true,1", "line 304, column 1: 'true' is not"),
        ("1.5,0", "\nNaN,1", "line 305, column 1: the value is missing"),
        ("1.5,a", "2,null", "line 304, column 2: the label is missing"),
        ("1.5,a", '2,"b\n3,a', "line 304: a quotation mark"),
        ("1;0", "1.234;1", "line 304: '1.234' could be"),
    ],
)
def test_a_fault_at_the_end_of_a_long_table_is_named(long, row, last, message):
    with pytest.raises(XpdiffError, match=message):
        long(row, last)
