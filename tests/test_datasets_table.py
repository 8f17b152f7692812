"""Tables as people save them: each is read correctly, or refused with its line and cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from xpdiff import XpdiffError
from xpdiff.datasets import read_table

HEADER = "width,area,class\n"
BODY = "1.5,1200.25,b\n-2,0.5,a\n3.25,-4,b\n0,7,a\n"
PLAIN = HEADER + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
FEATURES = [[1.5, 1200.25], [-2, 0.5], [3.25, -4], [0, 7]]
LABELS = [1, 0, 1, 0]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


SAME_TABLE = {
    "plain": PLAIN,
    "no header": BODY,
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned with spaces": PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "spaces after commas": BODY.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas, no header": GERMAN.partition("\n")[2],
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands commas": PLAIN.replace("1200.25", '"1,200.25"'),
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\N{NO-BREAK SPACE}200"),
    "exponent and minus sign": PLAIN.replace("-2", "−0.2E+1"),
    "titles": "Survey, March 2024\nRows,4\n\n" + PLAIN,
    "title, no header": "Survey\n" + BODY,
    "title padded by a spreadsheet": "Survey,,\n,,\n" + PLAIN,
    "header as a comment": "# " + PLAIN,
    "a comment above tabs and row numbers": "# a note\n"
    + "".join(f"{i or ''},{line}\n" for i, line in enumerate(PLAIN.splitlines())).replace(
        ",", "\t"
    ),
    "a column called true": PLAIN.replace("class", "true"),
    "units": HEADER + "cm,cm²,\n" + BODY,
    "group names": "size,,result\n" + PLAIN,
    "blank lines": "\n" + PLAIN.replace("\n", "\n  \n") + ",,\n",
    "empty columns": "".join(f",{line},\n" for line in PLAIN.splitlines()),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(PLAIN.splitlines())),
    "Excel's separator line": "sep=;\n" + GERMAN,
    "code fence": f"```csv\n{PLAIN}```\n",
    "UTF-8 with a mark": BODY.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-32": PLAIN.encode("utf-32"),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_every_spelling_gives_the_same_table(read, content):
    table = read(content)
    assert table.features.tolist() == FEATURES
    assert table.labels.tolist() == LABELS
    assert table.classes == ("a", "b")


REFUSED = {
    "empty": ("", "no row holds"),
    "header only": (HEADER, "no row holds"),
    "one column": ("1\n2\n3\n", "no row holds"),
    "empty cell": (PLAIN.replace("0.5", ""), "line 3, area: the value is missing"),
    "missing first row": ("NaN,NaN,1\n1,2,0\n", "line 1, column 1: the value is missing"),
    "no labels": ("x,y,class\n1,2,\n3,4,\n", "line 2, class: the value is missing"),
    "words in the first row": ("x,y,a\n" + BODY, "line 1, column 1: 'x' is not"),
    "missing label": (PLAIN + "1,2,NA\n", "line 6, class: the label is missing"),
    "spreadsheet error": (PLAIN.replace("3.25", "#REF!"), "line 4, width: '#REF!' is not"),
    "overflow": (PLAIN.replace("3.25", "1e999"), "line 4, width: '1e999' is not a finite"),
    "superscript": (PLAIN.replace("3.25", "10²"), "line 4, width: '10²' is not"),
    "short row": (PLAIN + "\n1,2\n", "line 7: the table has 3 columns, .* after 2"),
    "short first row": ("1,2\n" + BODY, "line 1: the table has 3 columns"),
    "long row": (PLAIN + "1,2,3,a\n", "line 6: the table has 3 columns, .* after 4"),
    "footer": (PLAIN + "End of report\n", "line 6"),
    "header repeated": (PLAIN + PLAIN, "line 6, width: 'width' is not"),
    "commas for both jobs": ("x,class\n1,5,a\n2,5,b\n", "line 1: 2 column names .* of 3"),
    "mixed marks": (GERMAN.replace("3,25", "3.25"), "line 4, width: .* decimal comma"),
    "point or thousands": ("1.234;a\n2.500;b\n", "line 1: '1.234' could be 1.234 or 1234"),
    "comma or thousands": ('x,y\n"1,234",0\n7,1\n', "line 2: '1,234' could be 1234 or 1.234"),
    "pandas' default names": ("0,1,2\n5,6,0\n7,8,1\n", "line 1: .* names or data"),
    "years as names": ("2023,2024,class\n" + BODY, "line 1: .* names or data"),
    "text feature": ("id,x,y\nann,1,0\nbob,2,1\n", "line 2, id: .* `label` or in `ignore`"),
    "labels nearly alike": (PLAIN + "1,2,A\n", "line 6, class: 'A' .* 'a' of line 3"),
    "unclosed quote": (PLAIN.replace("-2", '"-2'), "line 3: a quotation mark"),
    "workbook": (b"PK\x03\x04...", "workbook"),
    "UTF-16 without a mark": (PLAIN.encode("utf-16-le"), "line 1: .* `encoding`"),
    "unknown bytes": (PLAIN.encode() + b"1,2,\x81\n", "line 6: .* `encoding`"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_damaged_or_unclear_table_is_refused(read, content, message):
    with pytest.raises(XpdiffError, match=rf"table\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "features"),
    [
        ("1.234;0\n2.500;1\n", {"decimal": "."}, [[1.234], [2.5]]),
        ("1.234;0\n2.500;1\n", {"decimal": ","}, [[1234], [2500]]),
        ("1.234,0\n2.500,1\n", {}, [[1.234], [2.5]]),
        ("0,1,2\n5,6,0\n", {"header": True}, [[5, 6]]),
        ("0,1,2\n5,6,0\n", {"header": False}, [[0, 1], [5, 6]]),
        ("4,2\n" + BODY, {"skip": 1}, FEATURES),
        (PLAIN.replace(",", ":"), {"separator": ":"}, FEATURES),
        (PLAIN.encode("utf-16-le"), {"encoding": "utf-16-le"}, FEATURES),
        ("Class,x\na,1\nb,2\n", {"label": "class"}, [[1], [2]]),
        ("a,1\nb,2\n", {"label": 0}, [[1], [2]]),
        ("a,1\nb,2\n", {"label": "column 1"}, [[1], [2]]),
        ("x,y,note\n1,0,ok\n2,1,odd\n", {"ignore": "note"}, [[1], [2]]),
        ("x,y,note\n1,0,\n2,1,odd\n3,1,\n", {"ignore": "note"}, [[1], [2], [3]]),
    ],
)
def test_options_settle_what_the_file_leaves_open(read, content, options, features):
    assert read(content, **options).features.tolist() == features


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label": "kind"}, "'kind' matches none of the columns 'width', 'area', 'class'"),
        ({"label": 3}, "3 matches none"),
        ({"ignore": [0, 1]}, "at least one of features"),
        ({"decimal": ";"}, "`decimal` is"),
        ({"separator": ";;"}, "`separator` is"),
        ({"skip": -1}, "`skip` is"),
        ({"encoding": "morse"}, "no text encoding"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN, **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(XpdiffError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")


def test_names_come_from_the_header_and_not_from_the_rows_around_it(read):
    assert read("size,,result\n" + HEADER + "cm,cm,-\n" + BODY).names == ("width", "area")
    assert read(BODY).names == ("column 1", "column 2")


def test_numeric_labels_keep_their_values(read):
    features, labels = table = read("1,-1\n2,2.5\n")
    assert (features.tolist(), labels.tolist(), table.classes) == ([[1], [2]], [-1, 2.5], ())


def test_a_guessed_encoding_warns(read):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        table = read(PLAIN.replace(",b", ",bénin").encode("cp1252"))
    assert table.classes == ("a", "bénin")


def test_accents_are_one_class_however_they_are_stored(read):
    assert read("x,y\n1,é\n2,e\N{COMBINING ACUTE ACCENT}\n3,a\n").labels.tolist() == [1, 1, 0]


@settings(max_examples=40, deadline=None)
@given(
    values=arrays(float, (3, 3), elements=st.floats(allow_nan=False, allow_infinity=False)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|,"]),
)
def test_any_finite_numbers_come_back_exactly(tmp_path_factory, values, marks):
    separator, decimal = marks
    path = tmp_path_factory.mktemp("table") / "table.txt"
    rows = (
        separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in values
    )
    path.write_text("\n".join(rows))
    np.testing.assert_array_equal(np.column_stack(list(read_table(path))), values)
