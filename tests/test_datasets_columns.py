"""What columns mean: indices, numeric names, truth values, categories and gaps."""

import numpy as np
import pandas as pd
import pytest

from xpdiff import XpdiffError
from xpdiff.datasets import read_table

FRAME = pd.DataFrame({"x": [1.5, -2.5, 3.25], "z": [0.5, 7.5, 8.5], "y": [0, 1, 1]})
TWICE = pd.concat([FRAME, FRAME])


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "table.csv", **options)

    return write_and_read


INDEXED = {
    "repeated": TWICE.to_csv(),
    "negative": TWICE.set_axis(range(-3, 3)).to_csv(),
    "two levels": pd.concat([FRAME, FRAME], keys=["a", "b"]).to_csv(),
    "dates": TWICE.set_axis(pd.date_range("2024-01-01", periods=6)).to_csv(),
    "saved twice": TWICE.reset_index(names="Unnamed: 0").to_csv(),
}


@pytest.mark.parametrize("text", INDEXED.values(), ids=INDEXED)
def test_an_unnamed_index_is_no_feature(read, text):
    table = read(text)
    assert table.names == ("x", "z")
    assert np.column_stack(list(table)).tolist() == TWICE.to_numpy().tolist()


def test_an_index_that_had_to_be_ignored_still_can_be(read):
    assert read(TWICE.to_csv(), ignore=0).names == ("x", "z")
    assert read(TWICE.to_csv(), ignore="column 1", label=0).names == ("z", "y")


@pytest.mark.parametrize(
    ("text", "options"),
    [(TWICE.to_csv(), {"label": 0}), (FRAME.set_axis(FRAME.x / 7).rename_axis(None).to_csv(), {})],
)
def test_what_may_be_an_index_or_data_is_refused(read, text, options):
    with pytest.raises(XpdiffError, match="column 1: this may be an index"):
        read(text, **options)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    "names", [[0, 1, 2], [1, 2, 3], [2010, 2015, 2024], [400.5, 410.5, 420.5], [0, 1]], ids=str
)
def test_a_header_of_numbers_is_never_a_row(read, names, index):
    frame = TWICE.iloc[:, -len(names) :].set_axis(names, axis=1)
    with pytest.raises(XpdiffError, match=r"line 1: .* set `header`"):
        read(frame.to_csv(index=index), missing="drop")
    table = read(frame.to_csv(index=index), header=True)
    assert np.column_stack(list(table)).tolist() == frame.to_numpy().tolist()


def test_the_numbered_names_of_two_joined_frames_are_no_row(read):
    frames = [pd.DataFrame(TWICE.to_numpy()), pd.DataFrame(TWICE.y.to_numpy())]
    with pytest.raises(XpdiffError, match=r"line 1: .* set `header`"):
        read(pd.concat(frames, axis=1).to_csv(index=False))


def test_a_column_of_mostly_odd_cells_names_one_of_those(read):
    with pytest.raises(XpdiffError, match=r"line 3, x: .* holds '\(2.5\)'"):
        read("x,y\n1.5,0\n(2.5),1\n(3.5),0\n")


def test_a_column_called_class_is_not_passed_over_in_silence(read):
    with pytest.warns(UserWarning, match="labels are 'x', not 'Class'"):
        assert read("Class,x\n0,1.5\n1,2.5\n").labels.tolist() == [1.5, 2.5]


def test_rows_that_all_count_up_are_data(read):
    assert read("1,2,3\n4,5,6\n7,8,9\n").labels.tolist() == [3, 6, 9]


@pytest.mark.parametrize("gap", ["null", "<NA>", "?", "NaT", r"\N", ""])
def test_a_missing_label_is_no_class(read, gap):
    text = f"x,y\n1,a\n2,{gap}\n3,b\n"
    with pytest.raises(XpdiffError, match=r"line 3, y: the label is missing.* `missing`"):
        read(text)
    for missing in ("drop", "mean"):
        table = read(text, missing=missing)
        assert (table.features.tolist(), table.classes) == ([[1], [3]], ("a", "b"))


@pytest.mark.parametrize("missing", ["refuse", "drop", "mean"])
def test_none_among_words_is_a_word(read, missing):
    text = "cover,pain\n" + "Full,None\nNone,Mild\nFull,Severe\n" * 2
    with pytest.warns(UserWarning, match="'None' in (cover|pain) was read as a word"):
        table = read(text, missing=missing)
    assert (table.names, table.classes) == (
        ("cover=Full", "cover=None"),
        ("Mild", "None", "Severe"),
    )
    assert table.labels.tolist() == [1, 0, 2] * 2


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("True", "False")])
def test_none_among_numbers_or_truth_values_is_a_gap(read, yes, no):
    table = read(f"x,y\n{yes},1\nNone,0\n{no},1\n", missing="mean")
    assert table.features.tolist() == [[1], [0.5], [0]]


@pytest.mark.parametrize("name", ["None", "null"])
def test_a_column_may_be_called_like_a_gap(read, name):
    assert read(f"{name},alt,y\n1,2,0\n3,4,1\n").names == (name, "alt")


@pytest.mark.parametrize("first", ["0,5", "-3,0,1", "0,2,5,7"])
def test_a_first_sample_of_whole_numbers_is_a_sample(read, first):
    *cells, label = first.split(",")
    text = first + "".join(f"\n{f'0.{k},' * len(cells)}{k % 2 * int(label)}" for k in range(1, 7))
    assert read(text).features[0].tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize("first", ["# 1", "a"])
def test_a_label_that_starts_with_a_hash_is_no_comment(read, first):
    table = read(f"y,x\n{first},1.5\n# 2,2.5\n{first},3.5\n# 2,4.5\n", label=0)
    assert table.features.tolist() == [[1.5], [2.5], [3.5], [4.5]]
    assert set(table.classes) == {first, "# 2"}


def test_an_unnamed_first_column_of_classes_can_be_the_label(read):
    assert read(",x\na,1.5\nb,2.5\nb,3.5\na,4.5\n", label=0).labels.tolist() == [0, 1, 1, 0]


GAPS = "size,colour,y\n1,red,a\n?,green,c\n2,blue,b\n6,?,b\n3,red,a\n"


def test_missing_cells_are_named_with_the_way_out(read):
    with pytest.raises(XpdiffError, match=r"line 3, size: .* 1 of 5 rows.* 'drop' or 'mean'"):
        read(GAPS)


def test_dropped_rows_leave_no_class_or_category_behind(read):
    table = read(GAPS, missing="drop")
    assert (table.names, table.classes) == (("size", "colour=blue", "colour=red"), ("a", "b"))
    assert table.features.tolist() == [[1, 0, 1], [2, 1, 0], [3, 0, 1]]


def test_gaps_are_filled_with_means(read):
    features = read(GAPS, missing="mean").features
    assert (features[1].tolist(), features[3].tolist()) == ([3, 0, 1, 0], [6, 0.25, 0.25, 0.5])


@pytest.mark.parametrize(
    ("text", "missing", "message"),
    [
        ("x,z,y\n1,?,0\n2,?,1\n", "mean", "z: the value is missing, in 2 of 2"),
        ("x,z,y\n1,?,0\n?,2,1\n", "drop", "x: the value is missing"),
        ("x,y\n1,0\noops,1\n2,1\n", "drop", "line 3, x: 'oops' is not"),
        (GAPS, "zero", "`missing` is"),
    ],
)
def test_missing_does_not_excuse_everything(read, text, missing, message):
    with pytest.raises(XpdiffError, match=message):
        read(text, missing=missing)


@pytest.mark.parametrize("header", ["sold,colour,size,y\n", ""])
def test_truth_values_and_categories_become_features(read, header):
    table = read(header + "True,red,1.5,0\nFALSE,dark blue,2,1\ntrue,red,3,1\n")
    assert table.features.tolist() == [[1, 0, 1, 1.5], [0, 1, 0, 2], [1, 0, 1, 3]]
    assert table.names[1] == f"{'colour' if header else 'column 2'}=dark blue"


@pytest.mark.parametrize("header", ["colour,kind\n", "Survey\ncolour,kind\n", ""])
def test_a_table_needs_no_number(read, header):
    table = read(header + "red,Group 1\nblue,Group 2\nred,Group 2\nblue,Group 1\n")
    assert table.features.tolist() == [[0, 1], [1, 0], [0, 1], [1, 0]]
    assert table.classes == ("Group 1", "Group 2")


NO_CATEGORIES = {
    "a stray word": ["1", "2", "1", "two", "2"],
    "mostly words": ["low", "low", "3", "low", "low"],
    "identifiers": [f"P{k}" for k in range(5)],
    "identifiers with a repeat": [f"P{k}" for k in range(30)] + ["P0"],
    "units": ["5 kg", "5 kg", "6 kg", "6 kg"],
    "money": ["$5", "$5", "$6", "$6"],
    "dates": ["May 2024", "May 2024", "June 2024", "June 2024"],
    "truth with a typo": ["true", "false", "ture", "true", "false"],
    "spelled two ways": ["red", "Red", "red", "blue"],
    "a spreadsheet's error": ["red", "#REF!", "red", "blue"],
}


@pytest.mark.parametrize("cells", NO_CATEGORIES.values(), ids=NO_CATEGORIES)
def test_other_text_does_not_pass_for_categories(read, cells):
    text = "v,x,y\n" + "".join(f"{cell},{k}.5,{k % 2}\n" for k, cell in enumerate(cells))
    with pytest.raises(XpdiffError, match=r"line \d, v: "):
        read(text)
    assert read(text, ignore="v").names == ("x",)
