import json
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.inputs.fitting.numbers import read_number

CLEAN = "site,load,stärke\nA,1234.5,0.25\nB,-20,\nC,3000,1.5\n"
EUROPEAN = "site;load;stärke\r\nA;1.234,5;0,25\r\nB;−20;\r\n;;\r\nC;3.000;1,5\r\n"
SAVED = {
    "clean": (CLEAN.encode(), None),
    "marked": (CLEAN.encode("utf-8-sig"), None),
    "tabs in UTF-16": (CLEAN.replace(",", "\t").encode("utf-16"), None),
    "European": (EUROPEAN.replace("−", "-").encode("cp1252"), None),
    "declared": (("sep=;\n" + EUROPEAN).encode(), None),
    "thousands": (CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"').encode(), None),
    "title": (("Tests of 2024, bridge 7\n\n" + CLEAN).encode(), "row 1"),
    "units": (CLEAN.replace("\nA", "\n,kN,[mm]\nA").encode(), "row 2"),
    "no units": (CLEAN.replace("\nA", "\n-,-,-\nA").encode(), "row 2"),
    "wide digits": (CLEAN.replace("1234.5", "１２３４．５").encode(), None),
    "total": ((CLEAN + "Total,4214.5,1.75\n").encode(), "row 5"),
}


def assert_clean(table):
    assert list(table) == ["site", "load", "stärke"] and list(table["site"]) == ["A", "B", "C"]
    np.testing.assert_array_equal(table["load"], [1234.5, -20, 3000])
    np.testing.assert_array_equal(table["stärke"], [0.25, np.nan, 1.5])


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_it_is_saved_gives_the_clean_table(tmp_path, form):
    content, skipped = SAVED[form]
    (tmp_path / "data.csv").write_bytes(content)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert_clean(rel.read_table(tmp_path / "data.csv"))
    assert [skipped in str(warning.message) for warning in said] == [True] * bool(skipped)


def test_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [
        [],
        ["site", "load", "stärke"],
        ["A", 1234.5, 0.25],
        ["B", -20],
        ["C", "3000", 1.5],
    ]:
        book.active.append(row)
    book.create_sheet("notes").append(["by hand"])
    book.save(tmp_path / "data.xlsx")
    assert_clean(rel.read_table(tmp_path / "data.xlsx", sheet=0))
    with pytest.raises(ValueError, match="sheet="):
        rel.read_table(tmp_path / "data.xlsx")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a;b\n1,234;2\n5,678;3\n", "row 2, column 'a'.*decimal="),
        ("a,b\n1,2\n3,4\n5,x\n7,8\n", "row 4, column 'b'.*no number"),
        ("a;b\n1,5;2\n2.5;3\n", "row 3, column 'a'.*decimal mark"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3, column 3"),
        ("a,b\n#DIV/0!,2\n3,4\n5,6\n", "row 2, column 'a'.*no number"),
        ("a\nabout 1.5\n3\n5\n", "row 2, column 'a'.*no number"),
        ("a,a\n1,2\n", "two columns"),
        ("1,5\n2,5\n", "one number or several"),
        ("", "no column of numbers"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, text, words):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        rel.read_table(tmp_path / "data.csv")


@given(st.floats(-1e12, 1e12))
def test_a_number_survives_either_convention(value):
    english = f"{value:,.4f}"
    german = english.translate(str.maketrans(",.", ".,"))
    assert read_number(english, ".") == read_number(german, ",") == float(f"{value:.4f}")


def test_the_command_fits_one_column_of_decimal_commas(tmp_path, capsys):
    values = np.random.default_rng(0).normal(30, 3, 50).round(2)
    (tmp_path / "fc.csv").write_text("fc\n" + "\n".join(map(str, values)).replace(".", ","))
    assert main(["fit", str(tmp_path / "fc.csv"), "--family", "Normal", "--json"]) == 0
    best = json.loads(capsys.readouterr().out)["table"][0]
    assert best["parameters"] == pytest.approx({"loc": values.mean(), "scale": values.std()})
    assert main(["fit", str(tmp_path / "fc.csv"), "--column", "fy"]) == 2
