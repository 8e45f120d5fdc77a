"""Parquet folders, dBase, packed files, workbooks and cross-tables as other programs write them."""

import bz2
import gzip
import lzma
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import sae_pymc as sae
from sae_pymc.inputs.population_source import pieces
from tests import REFERENCES

TEXT = b"area,rate\n01,1.5\n02,2.5\n"


def folder_of(path, *columns):
    for number, column in enumerate(columns):
        pd.DataFrame({"x": column}).assign(z=1).to_parquet(path / f"{number}.parquet", index=False)
    return path


@pytest.mark.parametrize(
    "columns",
    [
        ([True, False], [3, 2]),
        ([1, 2], [0.5, 1.5]),
        (np.int8([1]), [70_000], np.float32([0.5])),
        (pd.Series([], dtype=object), [1.5]),
        (pd.Categorical(["a"]), pd.Categorical([f"b{n}" for n in range(300)])),
        (pd.Categorical(["a"]), ["b"]),
    ],
)
def test_parquet_files_may_differ_in_type(tmp_path, columns):
    expected = [value for column in columns for value in column]
    assert sae.read_table(folder_of(tmp_path, *columns))["x"].tolist() == expected
    assert pd.concat(pieces(tmp_path, ["x"]))["x"].tolist() == expected


def test_parquet_types_that_conflict_are_named_if_they_are_used(tmp_path):
    folder_of(tmp_path, [1], ["01"])
    with pytest.raises(
        sae.InputError, match=r"'x' holds int64 in 0\.parquet, but .* in 1\.parquet"
    ):
        sae.read_table(tmp_path)
    assert sae.read_table(tmp_path, columns=["z"])["z"].tolist() == [1, 1]


def test_a_parquet_index_is_a_column_however_it_is_stored(tmp_path, monkeypatch):
    for number, index in enumerate([pd.RangeIndex(1, 7, 2), pd.Index([9, 20, 21])]):
        pd.DataFrame({"z": 1}, index.rename("county")).to_parquet(tmp_path / f"{number}.parquet")
    assert sae.read_table(tmp_path)["county"].tolist() == [1, 3, 5, 9, 20, 21]
    monkeypatch.setattr("sae_pymc.inputs.population_source.PIECE_ROWS", 2)
    assert pd.concat(pieces(tmp_path, ["county"]))["county"].tolist() == [1, 3, 5, 9, 20, 21]


def test_an_unnamed_parquet_index_is_kept_if_it_holds_labels(tmp_path):
    for index, width in ((["Kent", "Fife", "Avon"], 2), ([4, 7, 5], 1)):
        pd.DataFrame({"z": 1}, index).to_parquet(tmp_path / "a.parquet")
        assert sae.read_table(tmp_path / "a.parquet").shape == (3, width)


def test_truth_values_in_a_relative_folders_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"urban": [False, True], "x": [1, 2]}).to_parquet("p", partition_cols=["urban"])
    assert sae.read_table("p").to_dict("list") == {"x": [1, 2], "urban": [False, True]}


@pytest.mark.parametrize("packing", [lzma, bz2])
def test_packed_text(read, packing):
    assert read(packing.compress(TEXT))["area"].tolist() == ["01", "02"]
    with pytest.raises(sae.InputError, match="damaged"):
        read(packing.compress(TEXT)[:-9])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"SQLite format 3\0\x10\0", "SQLite"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04"), "R objects"),
        (pickle.dumps(list(range(99))), "pickle"),
        (gzip.compress(b"<stata_dta><header>"), r"Stata file.*unpacked.*\.dta"),
        (np.random.default_rng(0).bytes(3000), "binary file"),
    ],
    ids=["sqlite", "rds", "pickle", "packed Stata", "noise"],
)
def test_other_binary_formats_are_named(read, content, message):
    with pytest.raises(sae.InputError, match=message):
        read(content)


def test_a_real_sas_file():
    """Fisher's irises as SAS wrote them, from the examples of R's haven package (MIT licence)."""
    pytest.importorskip("pyreadstat")
    table = sae.read_table(REFERENCES / "iris.sas7bdat")
    means = table.groupby("Species")["Sepal_Length"].mean()
    np.testing.assert_allclose(means, [5.006, 5.936, 6.588])


def test_a_date_outside_the_calendar_spares_the_other_columns(tmp_path):
    frame = pd.DataFrame({"far": [1.3e10, 1e15], "near": [1.3e10, 1.3e10]})
    formats = dict.fromkeys(frame, "DATETIME20")
    pytest.importorskip("pyreadstat").write_sav(frame, tmp_path / "a.sav", variable_format=formats)
    with pytest.warns(UserWarning, match="column 'far' has a date outside"):
        table = sae.read_table(tmp_path / "a.sav")
    assert (table["far"][1], table["near"][0].year) == (1e15, 1994)


def workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in [["area", "rate", "se"], ["A", 1.5, 0.1], ["B", 2.5, 0.2]]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def test_formulas_without_stored_values(tmp_path):
    path = workbook(tmp_path / "a.xlsx", C3="=B3/10")
    with pytest.raises(sae.InputError, match=r"'se' has 1 formula.* without a stored .* row 3"):
        sae.read_table(path)
    assert sae.read_table(path, columns=["rate"])["rate"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize("stored", [0, 3.0])
def test_a_placeholder_of_zero_is_no_result(tmp_path, stored):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["area", "rate", "twice"])
        sheet.write_row(1, 0, ["A", 1.5])
        sheet.write_formula(1, 2, "=2*B2", None, stored)
    if stored:
        assert sae.read_table(tmp_path / "a.xlsx")["twice"][0] == 3
    else:
        with pytest.raises(sae.InputError, match="without a stored value"):
            sae.read_table(tmp_path / "a.xlsx")


def test_a_stray_cell_far_away(tmp_path):
    assert sae.read_table(workbook(tmp_path / "a.xlsx", XFD1048576=" ")).shape == (2, 3)
    with pytest.raises(sae.InputError, match="cell XFD1048576"):
        sae.read_table(workbook(tmp_path / "a.xlsx", XFD1048576="x"))


@pytest.mark.parametrize("name", ["District", "Gemeinde", "Región"])
def test_a_second_header_row_names_the_first_column(read, name):
    table = read(f"Tenure,Owned,Rented,Other\n{name},,,\nA,120,45,3\nB,210,80,9\n")
    assert table[name].tolist() == ["A", "B"]


def test_a_first_area_without_values_is_kept(read):
    assert len(read("county,rate,se,n\nLake District,,,\nA,1,2,3\nB,2,3,4\n")) == 3
    with pytest.warns(UserWarning, match="row 2, 'Sýsla', has no values.*first_row=3"):
        assert len(read("Eign,a,b,c\nSýsla,,,\nA,1,2,3\nB,2,3,4\n")) == 3


def test_a_first_row_of_the_users_markers_is_data(read):
    table = read("area,rate,se,rate,se\nA,c,x,F,E\nB,9.7,0.8,1,2\n", missing=list("cxFE"))
    assert table["area"].tolist() == ["A", "B"]


def test_a_single_column_of_values_under_a_date(read):
    table = read("Table 7;\n;Stichtag\n;31.12.2030\nA;120\nB;980\n__________\n(c) Office, 2033\n")
    assert table["31.12.2030"].tolist() == [120, 980]


@pytest.mark.parametrize("cell", [": @N", ": @P", "0 m"])
def test_eurostats_newer_markers(read, cell):
    table = read(f"freq,geo\\TIME_PERIOD\t2023 \nA,AT\t1.5 \nA,BE\t{cell}\nA,CY\t2.5 e\n")
    np.testing.assert_array_equal(table["2023"], [1.5, np.nan, 2.5])


def test_missing_cells_by_column(read):
    table = read("id,age,hours\n9,99,9\n99,40,99\n", missing={"AGE": [99], "hours": 9})
    np.testing.assert_array_equal(table, [[9, np.nan, np.nan], [99, 40, 99]])


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_a_total_is_noticed_in_columns_that_are_not_read(tmp_path, name):
    frame = pd.DataFrame({"code": [1, 2, 9, 3], "people": [1200, 3100, 6800, 2500]})
    getattr(frame, f"to_{name[2:]}")(tmp_path / name, index=False)
    with pytest.warns(UserWarning, match=f"row {4 if name == 'a.csv' else 3} looks like a total"):
        assert len(sae.read_table(tmp_path / name, columns=["code"])) == 4
