"""Files as people save them give the clean file's values, or a message that names the cause."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from robust_xp._files import FileOptions, read_table
from robust_xp._files.grid import FileNote

FORMULA = "y ~ x + town"
CLEAN = "y,x,town\n1.5,10,Århus\n-2.25,20,Köln\n3.125,30,Århus\n4,40,Köln\n"
VALUES = {"y": [1.5, -2.25, 3.125, 4], "x": [10, 20, 30, 40], "town": ["Århus", "Köln"] * 2}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    """Returns the columns of a file, and the notes made in reading them."""

    def run(content, names=("y", "x", "town"), formula=FORMULA, file="data.csv", **options):
        path = tmp_path / file
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", FileNote)
            table = read_table(str(path), formula, FileOptions(**options))
            columns = {name: table.column(name).tolist() for name in names}
        return columns, " ".join(str(note.message) for note in notes)

    return run


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "padding": CLEAN.replace(",", " , "),
    "padded with NUL": CLEAN.replace("ln", "ln\0\0"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.replace("y,x,town", "Y,X,Town"),
    "an unnamed index": "".join(f"{i or ''},{s}\n" for i, s in enumerate(CLEAN.splitlines())),
    "typographic numbers": CLEAN.replace("-", "\u2212").replace("10", "１０"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_table_saved_another_way(read, content):
    assert read(content) == (VALUES, "")


NOTED = {
    "code page": (CLEAN.encode("cp1252"), "cp1252"),
    "one stray byte": (CLEAN.encode().replace("ö".encode(), b"\xf6", 1), "cp1252"),
    "title": ("y against x and town, 2024\n\n" + CLEAN, "line 3 for the header"),
    "details": ("Exported,2024-01-05,\nResponse,y,\n" + CLEAN, "line 3 for the header"),
    "separator line": ("sep=;\n" + EUROPEAN, "line 2 for the header"),
    "source": (CLEAN + "\nSource: a survey\n", "line 7"),
    "totals": (CLEAN + "Total,100,\n", "line 6"),
}


@pytest.mark.parametrize(("content", "note"), NOTED.values(), ids=NOTED)
def test_what_is_skipped_or_assumed_is_said(read, content, note):
    columns, notes = read(content)
    assert columns == VALUES
    assert note in notes


REFUSED = {
    "empty": ("", "the file is empty"),
    "header only": ("y,x,town\n", "no rows of data"),
    "long row": (CLEAN.replace("-2.25", "-2,25"), "line 3 has 4 fields where the header has 3"),
    "short row": (CLEAN.replace("-2.25,", ""), "line 3 has 2 fields"),
    "cut short": (CLEAN + "5.5", "line 6 has 1 field "),
    "open quote": (CLEAN.replace("20,K", '20,"K'), "line 3 has a stray or unclosed quote"),
    "two marks": (EUROPEAN.replace("1,5", "1.5"), "mixes decimal marks: '1.5' on line 2"),
    "same name": (CLEAN.replace("town", "x"), "more than one column named 'x'"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    "damaged workbook": (b"PK\x03\x04 and no more", "cannot be read as an Excel workbook"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_broken_file_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_mark_needs_the_option(read, cell, point, comma):
    content = f"y;x\n{cell};1\n7;2\n"
    with pytest.raises(ValueError, match=f"'{cell}' on line 2 may be a fraction or thousands"):
        read(content, ["y"])
    assert read(content, ["y"], decimal=".")[0]["y"] == [point, 7]
    assert read(content, ["y"], decimal=",")[0]["y"] == [comma, 7]


def test_other_columns_settle_an_ambiguous_comma(read):
    assert read("y;x\n23,005;0,5\n7;2\n", ["y"])[0]["y"] == [23.005, 7]
    assert read('y,x\n"23,005",0.5\n7,2\n', ["y"])[0]["y"] == [23005, 7]


def test_grouped_digits(read):
    columns, _ = read("y;x\n1.234.567,5;1\u00a0234\n2,5;12'000\n", ["y", "x"])
    assert columns == {"y": [1234567.5, 2.5], "x": [1234, 12000]}


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", ".", "-", "?", "null", "#DIV/0!", "None"])
def test_the_usual_spellings_of_missing(read, gap):
    columns, _ = read(CLEAN.replace("20", gap))
    np.testing.assert_array_equal(columns["x"], [10, np.nan, 30, 40])


def test_missing_text_is_noted_and_can_be_overruled(read):
    content = "y,x,town\n1,-999.0,NA\n2,5,None\n3,6,EU\n"
    columns, notes = read(content)
    assert pd.isna(columns["town"]).tolist() == [True, False, False]
    assert "'NA' in column 'town' as missing" in notes
    columns, _ = read(content, missing=["-999"])
    assert columns["town"] == ["NA", "None", "EU"]
    np.testing.assert_array_equal(columns["x"], [np.nan, 5, 6])


@pytest.mark.parametrize("cell", ["2020_1", "10²", "5%", "approx 20"])
def test_what_is_not_a_plain_number_stays_text(read, cell):
    assert read(CLEAN.replace("20", cell))[0]["x"] == ["10", cell, "30", "40"]


def test_truth_values_and_dates(read):
    columns, _ = read("y,x\nTRUE,2024-02-29\nfalse,2024-03-01 12:00\nNA,2024-03-02\n", ["y", "x"])
    np.testing.assert_array_equal(columns["y"], [1, 0, np.nan])
    assert columns["x"][1] == pd.Timestamp(2024, 3, 1, 12)


def test_long_identifiers_are_not_merged(read):
    ids = ["90071992547409921234", "90071992547409921235"]
    assert read(f"y,x\n1,{ids[0]}\n2,{ids[1]}\n", ["x"])[0]["x"] == ids


def test_another_code_page(read):
    content = CLEAN.replace("Köln", "Омск").replace("Århus", "Тула").encode("cp1251")
    assert read(content, encoding="cp1251")[0]["town"] == ["Тула", "Омск"] * 2


@pytest.mark.parametrize(
    ("file", "write"),
    [
        ("data.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
        ("data.parquet", lambda frame, path: frame.to_parquet(path)),
        ("data.parquet", lambda frame, path: frame.set_index("town").to_parquet(path)),
        ("data.dta", lambda frame, path: frame.to_stata(path, write_index=False)),
        ("data.dta", lambda frame, path: frame.to_stata(path, write_index=False, version=118)),
    ],
)
def test_binary_formats(read, file, write):
    assert read(lambda path: write(pd.DataFrame(VALUES), path), file=file) == (VALUES, "")


def test_the_sheet_with_the_formula_names_is_found(read):
    def write(path):
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["a survey"]}).to_excel(book, sheet_name="Notes", index=False)
            pd.DataFrame(VALUES).to_excel(book, sheet_name="Data", startrow=2, startcol=1)

    columns, notes = read(write, file="data.xlsx")
    assert columns == VALUES
    assert "sheet 'Data'" in notes
    with pytest.raises(ValueError, match="its sheets are 'Notes', 'Data'"):
        read(write, file="data.xlsx", sheet="Results")


def test_a_stata_variable_with_some_labels_stays_numeric(read):
    labels = {"x": {40: "or more"}, "town": {1: "north", 2: "south"}}
    frame = pd.DataFrame(VALUES | {"town": [1, 2, 1, 2]})
    columns, _ = read(lambda path: frame.to_stata(path, value_labels=labels), file="data.dta")
    assert columns == VALUES | {"town": ["north", "south"] * 2}
