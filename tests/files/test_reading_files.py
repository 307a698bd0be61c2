"""Files as people save them give the clean file's values, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from robust_xp._files import FileOptions, bulk, read_table
from robust_xp._files.content import open_content
from robust_xp._files.grid import FileNote
from robust_xp._formula.column_names import column_names
from robust_xp._tables.table import Use

FORMULA = "y ~ x + town"
CLEAN = "y,x,town\n1.5,10,Århus\n-2.25,20,Köln\n3.125,30,Århus\n4,40,Köln\n"
VALUES = {"y": [1.5, -2.25, 3.125, 4], "x": [10, 20, 30, 40], "town": ["Århus", "Köln"] * 2}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(params=["carefully", "in bulk"])
def read(tmp_path, request, monkeypatch):
    """Returns the columns of a file, and the notes made in reading them."""
    if request.param == "in bulk":
        monkeypatch.setattr(bulk, "FROM_BYTES", 0)

    def run(
        content,
        names=("y", "x", "town"),
        formula=FORMULA,
        file="data.csv",
        use=Use.VALUES,
        **options,
    ):
        path = tmp_path / file
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", FileNote)
            wanted = column_names(formula)
            given = FileOptions(label_columns=wanted.labels, **options)
            table = read_table(str(path), wanted.used, given)
            columns = {name: table.column(name, use).tolist() for name in names}
        return columns, " ".join(str(note.message) for note in notes)

    return run


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def as_r_writes_it(separator, names="1234", quote='"'):
    header, *rows = (line.split(",") for line in CLEAN.splitlines())
    rows = [[quote + name + quote, *row] for name, row in zip(names, rows, strict=True)]
    return "".join(
        separator.join(row) + "\n" for row in [[quote + h + quote for h in header], *rows]
    )


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 5),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a/data.csv": CLEAN, "__MACOSX/a/._data.csv": "", "README.txt": "Hello"}),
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
    "source with a comma": (CLEAN + "Source: BLS, 2024\n", "line 6"),
    "source as wide as the table": (CLEAN + "Source: BLS, Table 3, 2024\n", "line 6"),
    "words with commas": (
        CLEAN + "\nAll figures are final, unless marked, or late, or both\n",
        "line 7",
    ),
    "write.table": (as_r_writes_it(" ", "7392"), "the header has no name for it"),
    "write.table with tabs": (as_r_writes_it("\t", "abcd", ""), "no name for it"),
    "write.table with commas": (as_r_writes_it(",", quote=""), "no name for it"),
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
    "cut short after words": (
        "town,x,y\nSan Remo,1.5,2\nLe Mans,2.5,3\nLe Havre,3.5",
        "line 4 has 2",
    ),
    "decimal commas": ("y,x\n7,5,10\n2,25,20\n5,125,30\n", "line 2 has 3 fields"),
    "two tables": (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 'a.csv', 'b.csv'"),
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

    def write(path):
        frame.to_stata(path, value_labels=labels)

    assert read(write, file="data.dta", use=Use.TERM)[0] == VALUES | {
        "town": ["north", "south"] * 2
    }
    assert read(write, file="data.dta")[0] == VALUES | {"town": [1, 2] * 2}


def column_of(read, cells, **options):
    content = "y;x\n" + "".join(f"{(-2) ** j}.5;{cell}\n" for j, cell in enumerate(cells))
    columns, notes = read(content, ["x"], **options)
    return columns["x"], notes


AMOUNTS = [
    (["15.5%", "-7 %", "0"], [15.5, -7, 0], "%"),
    (["$1,515.51", "-$7.00", "($3.50)"], [1515.51, -7, -3.5], "$"),
    (["USD 5", "USD -10", "NA"], [5, -10, np.nan], "USD"),
    (["1.234,5 €", "12,25 €", "3€"], [1234.5, 12.25, 3], "€"),
    (["R$ 5.5", "R$6", "R$ 7"], [5.5, 6, 7], "R$"),
]


@pytest.mark.parametrize(("cells", "values", "unit"), AMOUNTS)
def test_percentages_and_money_are_numbers(read, cells, values, unit):
    found, notes = column_of(read, cells)
    np.testing.assert_array_equal(found, values)
    assert f"without their {unit}" in notes


def test_mixed_units_are_refused_and_other_prefixes_are_text(read):
    with pytest.raises(ValueError, match="mixes units: 'USD 5' on line 2 and 'EUR 6' on line 3"):
        column_of(read, ["USD 5", "EUR 6"])
    assert column_of(read, ["LOT 5", "LOT 6"])[0] == ["LOT 5", "LOT 6"]
    assert column_of(read, ["$5", "$6"], use=Use.LABELS)[0] == ["$5", "$6"]


DATES = [
    *(
        ([f"{day:{spelling}}" for day in pd.to_datetime(["2021-02-01", "1999-11-28"])], None)
        for spelling in [
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%m-%d-%y",
            "%Y/%m/%d",
            "%d %B %Y",
            "%b %d, %Y",
            "%d-%b-%y",
            "%d%b%Y",
            "%A, %B %d, %Y",
            "%Y-%m-%dT00:00:00Z",
            "%m/%d/%Y 12:00 AM",
        ]
    ),
    (["1/2/2021 3:04 pm", "28/11/1999 23:00"], ["2021-02-01 15:04", "1999-11-28 23:00"]),
    (["2021-02-01T01:30+02:00", "1999-11-28T00:00Z"], ["2021-01-31 23:30", "1999-11-28 00:00"]),
    *(
        (cells, ["1990-01-01", "1999-10-01"])
        for cells in (["1990Q1", "1999q4"], ["Q1 1990", "1999-Q4"])
    ),
    *(
        (cells, ["1990-01-01", "1999-10-01"])
        for cells in (["1990M01", "1999m10"], ["1990-01", "1999-10"])
    ),
    (["Jan 1990", "Oct-99"], ["1990-01-01", "1999-10-01"]),
    (["1990S1", "1990S2"], ["1990-01-01", "1990-07-01"]),
]


@pytest.mark.parametrize(("cells", "dates"), DATES, ids=str)
def test_dates_in_their_usual_spellings(read, cells, dates):
    expected = pd.to_datetime(dates or ["2021-02-01", "1999-11-28"]).tolist()
    found = column_of(read, [*cells, ""])[0]
    assert found[:2] == expected
    assert pd.isna(found[2])


def test_the_order_of_day_and_month_is_never_guessed(read):
    cells = ["01/01/2021", "01/02/2021"]
    with pytest.raises(ValueError, match=r"'01/02/2021' on line 3 may have .* --date-order dmy"):
        column_of(read, cells)
    assert column_of(read, cells, date_order="dmy")[0][1] == pd.Timestamp("2021-02-01")
    assert column_of(read, cells, date_order="mdy")[0][1] == pd.Timestamp("2021-01-02")
    assert column_of(read, cells, use=Use.LABELS)[0] == cells
    with pytest.raises(ValueError, match="mixes orders of day and month"):
        column_of(read, ["13/01/2021", "01/13/2021"])
    with pytest.raises(ValueError, match="impossible date '31/02/2021' on line 3"):
        column_of(read, ["13/01/2021", "31/02/2021"])


@pytest.mark.parametrize("cells", [["1.1", "1.10", "2"], ["01", "1", "001"], ["1e1", "10", "2"]])
def test_codes_that_are_one_number_stay_apart_as_labels(read, cells):
    found, notes = column_of(read, cells, use=Use.LABELS)
    assert found == cells
    assert "to keep apart the codes" in notes
    assert column_of(read, cells)[0] == list(map(float, cells))
    assert column_of(read, ["1", "1.0", "02"], use=Use.LABELS) == ([1, 1, 2], "")


def sales():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"town": np.repeat(list("abc"), 8), "x": rng.uniform(5, 20, 24)})
    return frame.assign(y=rng.normal(size=24) * 90, units=rng.integers(1, 900, 24))


def total_of(frame, label="", **changes):
    return pd.DataFrame([{"town": label, **frame.drop(columns="town").sum(), **changes}])


TOTALS = {
    "no label": lambda f: [f, total_of(f)],
    "a label of any kind": lambda f: [f, total_of(f, "Koko maa")],
    "a mean price": lambda f: [f, total_of(f, "World", x=np.average(f.x, weights=f.units))],
    "one sum alone": lambda f: [f, total_of(f, x=np.nan, y=np.nan)],
    "on top": lambda f: [total_of(f, "World"), f],
    "after a mean": lambda f: [f, total_of(f, "Mean", x=1, y=2, units=3), total_of(f, "EU")],
    "before a mean": lambda f: [f, total_of(f, "EU"), total_of(f, "Mean", x=1, y=2, units=3)],
    "subtotals": lambda f: [
        *(
            part
            for town, rows in f.groupby("town")
            for part in (rows, total_of(rows, f"{town} total"))
        ),
        total_of(f, "Everywhere"),
    ],
    "unlabelled subtotals": lambda f: [
        *(part for _, rows in f.groupby("town") for part in (rows, total_of(rows))),
        total_of(f),
    ],
}


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}], ids=["points", "commas"])
@pytest.mark.parametrize("rows", TOTALS.values(), ids=TOTALS)
def test_totals_are_known_by_their_sums(read, rows, style):
    table = pd.concat(rows(sales()))
    content = table.round(2).to_csv(index=False, **style)
    columns, notes = read(content)
    assert columns["x"] == sales().x.round(2).tolist()
    assert "skipped the totals on line" in notes
    assert len(read(content, keep_totals=True)[0]["x"]) == len(table)


def test_a_total_with_its_label_among_numbers_or_with_units(read):
    rows = "".join(f"{2000 + j},${j * j}.50,{j % 3}\n" for j in range(1, 7))
    columns, _ = read(f"x,y,town\n{rows}All years,$94.00,6\n", ["x", "y"])
    assert columns == {"x": [*range(2001, 2007)], "y": [j * j + 0.5 for j in range(1, 7)]}


@pytest.mark.parametrize("n", [4, 8, 40])
@pytest.mark.parametrize("kind", ["small counts", "centred", "skewed", "dummies", "gaps"])
def test_ordinary_rows_are_no_totals(read, kind, n):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        values = {
            "small counts": rng.integers(0, 5, (n, 3)),
            "centred": rng.normal(size=(n, 3)).round(1),
            "skewed": rng.lognormal(3, 2, size=(n, 3)).round(2),
            "dummies": np.eye(n, dtype=int)[:, [0, -1, 1]] + np.eye(n, dtype=int)[:, [-1]],
            "gaps": np.where(
                rng.random((n, 3)) < [0, 0, 0.3], np.nan, rng.normal(size=(n, 3)).round(1)
            ),
        }[kind]
        content = pd.DataFrame(values, columns=["y", "x", "town"]).to_csv(index=False)
        assert len(read(content, ["y"])[0]["y"]) == n, content


def test_merged_cells_belong_to_each_of_their_rows(read):
    import openpyxl

    def write(path):
        book = openpyxl.Workbook()
        rows = [
            ["y against x"],
            ["town", "figures"],
            [None, "y", "x"],
            ["a", 1, 7],
            [None, 2],
            ["b", 5, 9],
        ]
        for row in rows:
            book.active.append(row)
        for cells in ("A1:C1", "A2:A3", "B2:C2", "A4:A5", "C4:C5"):
            book.active.merge_cells(cells)
        book.save(path)

    columns, notes = read(write, file="data.xlsx")
    assert columns == {"y": [1, 2, 5], "x": [7, 7, 9], "town": ["a", "a", "b"]}
    assert "merged cell" in notes


LONG = "y,x,town\n" + "".join(f'{j % 97}.25,{j % 13},"t, {j % 5}"\n' for j in range(12_000))
LATE = {
    "nothing": (None, True),
    "a gap": ('NA,,"t, 1"', True),
    "a rare gap": ("#DIV/0!,?,n/a", True),
    "a word": ("5.5,about 3,t", True),
    "a fraction": ("5.5,0.125,t", True),
    "padding": (" 5.5 , 3 , t ", True),
    "an empty line": ("", False),
    "an empty row": (",,", False),
    "two lines in a cell": ('5.5,3,"a\nb"', False),
    "a short row": ("5.5,3", False),
    "a long row": ("5.5,3,t,4", False),
    "a short row and a long one": ("5.5,3\n5.5,3,t,4", False),
    "an open quote": ('5.5,3,"t', False),
}


@pytest.mark.parametrize("footer", ["\n\n", "\nSource: BLS, 2024\n"], ids=["blank", "source"])
@pytest.mark.parametrize(("line", "regular"), LATE.values(), ids=LATE)
def test_pandas_reads_a_long_file_as_the_careful_reader_does(
    tmp_path, monkeypatch, line, regular, footer
):
    path = tmp_path / "long.csv"
    late = "" if line is None else line + "\n"
    path.write_text("A title\n" + LONG + late + LONG.partition("\n")[2] + footer)

    def outcome(from_bytes):
        monkeypatch.setattr(bulk, "FROM_BYTES", from_bytes)
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                table = read_table(str(path), column_names(FORMULA).used, FileOptions())
            except ValueError as error:
                return str(error)
            frame = pd.DataFrame({name: table.column(name) for name in table.names})
        return frame.to_csv(), table.where(12_001), {str(note.message) for note in notes}

    assert outcome(0) == outcome(2**30)
    with warnings.catch_warnings(action="ignore"):
        found = bulk.read_in_bulk(
            open_content(str(path)), column_names(FORMULA).used, None, FileOptions().spelling, ()
        )
    assert (found is not None) == regular


def test_colours_and_seasons_are_plain_text(read):
    columns, notes = read("y,x\n#D9D9D9,1960-64\n#4C721D,1965-69\n#F05133,2010-11\n", ["y", "x"])
    assert (columns["y"][-1], columns["x"][-1], notes) == ("#F05133", "2010-11", "")
