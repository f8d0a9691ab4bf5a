import csv
import io
import json
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.tables.numbers import is_nan, last_digit, read_number
from jaxrel.tables.table import read_records

NAN = np.nan
CLEAN = "site,load,stärke\nA,1234.5,0.25\nB,-20,\nC,3000,1.5\n"
EUROPEAN = "site;load;stärke\r\nA;1.234,5;0,25\r\nB;−20;\r\n;;\r\nC;3.000;1,5\r\n"
SAVED = {
    "clean": (CLEAN, ""),
    "tabs in UTF-16": (CLEAN.replace(",", "\t").encode("utf-16"), ""),
    "European": (EUROPEAN.replace("−", "-").encode("cp1252"), ""),
    "declared": ("sep=;\n" + EUROPEAN, ""),
    "old Mac": (CLEAN.replace("\n", "\r"), ""),
    "thousands": (CLEAN.replace("1234.5", '"1,234.5"').replace("3000", '"3,000"'), ""),
    "title": ("Tests of 2024, bridge 7\n\n" + CLEAN, "row 1,"),
    "details": ("Lab,ABC\nYear,2024\nBatch,7\n" + CLEAN, "rows 1-3,"),
    "groups": (",measured,\n" + CLEAN, "row 1,"),
    "units": (CLEAN.replace("\nA", "\n,kN,[mm]\nA"), "row 2,"),
    "unknown units": (CLEAN.replace("\nA", "\n,blows,cycles\nA"), "row 2,"),
    "no units": (CLEAN.replace("\nA", "\n-,-,-\nA"), "row 2,"),
    "wide digits": (CLEAN.replace("1234.5", "１２３４．５"), ""),
    "total": (CLEAN + "Total,4214.5,1.75\n", "row 5,"),
    "note": (CLEAN + "\nTested by the lab, in 2024\n", "row 6,"),
    "comment": (CLEAN.replace("\nB", "\n# X,7.5,2\nB"), "row 3,"),
    "joined": (CLEAN.replace("\nC", "\nsite,load,stärke\nC"), "row 4,"),
    "NumPy's": ("# site load stärke\nA 1234.5 0.25\nB -20 nan\nC 3e3 1.5\n", ""),
    "aligned": (
        "site    load  stärke\nA     1234.5    0.25\nB        -20\nC       3000     1.5",
        "",
    ),
    "Markdown": (
        "|site|load|stärke|\n|---|--:|:-:|\n|A|1234.5|0.25|\n|B|-20||\n|C|3000|1.5|\n",
        "row 2,",
    ),
    "workbook": (
        [
            [],
            [None, "site", "load", "stärke"],
            [None, "A", 1234.5, 0.25],
            [None, "B", -20],
            [None, "C", "3000", 1.5],
        ],
        "",
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_it_is_saved_gives_the_clean_table(read, form):
    content, skipped = SAVED[form]
    table = read(content)
    assert list(table) == ["site", "load", "stärke"] and list(table["site"]) == ["A", "B", "C"]
    np.testing.assert_array_equal(table["load"], [1234.5, -20, 3000])
    np.testing.assert_array_equal(table["stärke"], [0.25, NAN, 1.5])
    assert skipped in table.said and bool(skipped) == bool(table.said)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_one_accent_in_a_short_file(read, encoding):
    for name in ("T °C", "µ", "A mm²", "Prüfung", "e ‰", "€"):
        assert list(read(f"{name}\n1.5\n2.5\n".encode(encoding))) == [name]
        assert read(f"a;b\r\n1,5;{name}\r\n".encode(encoding))["b"].tolist() == [name]
    late = "a,b\n" + f"1.5,{'x' * 999}\n" * 300 + "2.5,ü\n"
    assert read(late.encode(encoding))["b"][-1] == "ü"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('id,x,note\n1,355.1,ok\n2,361.2,"cracked\n3,349.3,"ok"\n', [355.1, 361.2, 349.3]),
        ('id,x,note\n1,355.1,ok\n2,361.2,"\n3,349.3,"\n', [355.1, 361.2, 349.3]),
        ('lab,x\nP,355.1\n",361.2\n",349.3\n', [355.1, 361.2, 349.3]),
        ('lab,by,x\nP,Q,355.1\n",",361.2\n",",349.3\n', [355.1, 361.2, 349.3]),
        ('id,x,size\nS1,,"big\nS2,349.3,12"\n', [NAN, 349.3]),
        ('note,x\n"two\nlines, 3 words",355.1\nok,349.3\n', [355.1, 349.3]),
        ('id,x,gauges\n1,1.034,"1,2"\n2,1.187,"3,4"\n', [1.034, 1.187]),
        ("id,x\n1,1.034\n2,987\n", [1.034, 987]),
        ("x\n1.034\n1.187\n", [1.034, 1.187]),
        ("x;y\n1.034;0,5\n987;1,5\n", [1034, 987]),
        ("x;y\n2,345;0,5\n2,351;1,5\n", [2.345, 2.351]),
        ("x\n355,9\n361\n", [355.9, 361]),
        ("x y\n355,9 1,5\n361,2 2,5\n", [355.9, 361.2]),
        ("x\n1 034\n987\n", [1034, 987]),
        ("id x\n1 355\n2 361\n", [355, 361]),
        ("id,x\n1,355\n2,361\n", [355, 361]),
        ("id   x      y\n1    355.1  510.2\n2           498.7\n3    349.3\n", [355.1, NAN, 349.3]),
        ("  x      y\n355.1  510.2\n       498.7\n349.3  505.5\n", [355.1, NAN, 349.3]),
        (
            "Test site      x\nnorth span  35.5\nsouth       36.1\nend bay     34.9\n",
            [35.5, 36.1, 34.9],
        ),
        (
            "site        x\nnorth span  35.5\nsouth       36.1\neast        34.9\n",
            [35.5, 36.1, 34.9],
        ),
        ("id x      y\nS1 35.5   1.5\nS2 36.1   2.5\n", [35.5, 36.1]),
        ("Peak load    x\n1.5 35.5\n2.5 36.1\n", [35.5, 36.1]),
        ("id,x\nS1,n/a\nS2,355.1\nS3,-\nS4,349.3\n", [NAN, 355.1, NAN, 349.3]),
        ("id,x\n#1,355.1\n#2,349.3\n", [355.1, 349.3]),
        ("Year,2024\n\nid,x\nS1,355.1\nS2,349.3\n", [355.1, 349.3]),
        (",x\n0,355.1\n1,349.3\n", [355.1, 349.3]),
        ("y,x\n" + "350.5,\n" * 2500 + "351.5,510.5\n", [NAN] * 2500 + [510.5]),
    ],
    ids=lambda own: repr(own)[:40],
)
def test_each_value_reaches_its_column(read, text, values):
    np.testing.assert_array_equal(read(text)["x"], values)


@pytest.mark.parametrize(
    ("content", "words", "remedy", "values"),
    [
        (
            "a;b\n1,234;2\n5,678;3\n",
            "row 2, column 'a'.*decimal=",
            {"decimal": ","},
            [1.234, 5.678],
        ),
        ("a\n1.034\n987\n", "row 2, column 'a'.*decimal=", {"decimal": ","}, [1034, 987]),
        ("a;b\n1.034;3.1\n987;3.2\n", "column 'a'.*decimal=", {"decimal": ","}, [1034, 987]),
        ("a\tb\n1,034\t1,2\n987\t3,4\n", "column 'a'.*decimal=", {"decimal": "."}, [1034, 987]),
        ("1,5\n2,5\n", "one number or several.*decimal=", {"decimal": ","}, [1.5, 2.5]),
        ("fy, MPa\n355,9\n361,2\n", "one number or.*decimal=", {"decimal": ","}, [355.9, 361.2]),
        ("Peak load\n1 134\n1 187\n", "one number or.*delimiter=", {"delimiter": ""}, [1134, 1187]),
        ("7,28\n31.2,39.8\n28.4,38.3\n", "row 1.*header=1", {"header": 1}, [31.2, 28.4]),
        (
            "7,28,mix\n31.2,39.8,A\n28.4,38.3,B\n",
            "header=False",
            {"header": False},
            [7, 31.2, 28.4],
        ),
        (
            "a,b\n1,2\n3,4\n5,x\n7,8\n",
            "row 4, column 'b'.*no number",
            {"columns": "a"},
            [1, 3, 5, 7],
        ),
        ("a\n1.5\nx\n3\n5\n", "row 3, column 'a'.*missing=", {"missing": "x"}, [1.5, NAN, 3, 5]),
        ("a,b\n#DIV/0!,2\n3,4\n5,6\n", "row 2, column 'a'", {"missing": "#DIV/0!"}, [NAN, 3, 5]),
        (
            [["a"], [1.5], ["#DIV/0!"], [2]],
            "row 3, column 'a'",
            {"missing": "#DIV/0!"},
            [1.5, NAN, 2],
        ),
        ("a\n1.5\n2.5\n4\nEND\n", "row 5, column 'a'.*footer=", {"footer": 1}, [1.5, 2.5, 4]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, words, remedy, values):
    with pytest.raises(ValueError, match=words):
        read(content)
    np.testing.assert_array_equal(next(iter(read(content, **remedy).values())), values)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("a;b\n1,5;2\n2.5;3\n", {}, "row 3, column 'a'.*decimal mark"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "row 3, column 3"),
        ("id,a\n1,355,9\n2,361,2\n", {}, "row 2, column 3"),
        ("a\nabout 1.5\n3\n5\n", {}, "row 2, column 'a'.*no number"),
        ("id,a\nS1,broke\nS2,3.5\nS3,5.5\n", {}, "row 2, column 'a'.*no number"),
        ("id,a\nS1,4.5\nS2,broke\nS3,3.5\nS4,5.5\n", {}, "row 3, column 'a'.*no number"),
        ([["id", "a"], [1, "#REF!"], [2, "#REF!"], [3, 1.5]], {}, "row 2, column 'a'.*#REF!"),
        ("id a b\n1 355.1 510.2\n2 498.7\n3 349.3 505.5\n", {}, "row 3 has 2 values for 3"),
        ("a,a\n1,2\n", {}, "two columns"),
        ("", {}, "no column of numbers"),
        (bytes(range(256)), {}, "neither text nor"),
        (b"PK\x03\x04 and no more", {}, "damaged"),
        (CLEAN, {"columns": ["load", "fy"]}, "'fy', but the columns are 'site', 'load'"),
        (CLEAN, {"missing": {"fy": 0}}, "missing names 'fy'"),
        (CLEAN, {"header": 0}, "counted from 1"),
        (CLEAN, {"header": 9}, "past the end"),
        (CLEAN, {"delimiter": "tab"}, "one character"),
        (CLEAN, {"sheet": 0}, "text file"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, options, words):
    with pytest.raises(ValueError, match=words):
        read(content, **options)


def test_what_may_be_misread_is_named(read):
    assert read("Peak load\n1 034\n1 187\n")["Peak load"].tolist() == [1034, 1187]
    assert "row 3: too few cells" in read("id,a,b\n1,2.5,3.5\n2,4.5\n").said
    assert "header=1" in read("mix,7,28\nA,31,39\nB,28,38\n").said
    assert read("1.5,2.5\n3.5,4.5\n").said == ""
    coded = "a,b\n42,99\n52,98\n-999,97\n61,95\n"
    assert re.fullmatch("row 4, column 'a': -999 .*missing=-999[^,]*", read(coded).said)
    np.testing.assert_array_equal(read(coded, missing={"a": -999})["a"], [42, 52, NAN, 61])


def test_a_code_under_the_header_is_no_header(read):
    np.testing.assert_array_equal(read("fy\nlost\n355.1\n", missing="lost")["fy"], [NAN, 355.1])


def test_columns_come_in_the_order_and_case_that_were_asked_for(read):
    table = read("Title\n" + CLEAN, columns=["STÄRKE", "site"], header=2)
    assert list(table) == ["STÄRKE", "site"] and table.rows == [3, 4, 5]
    assert table.cells["STÄRKE"] == ["0.25", "", "1.5"]


USGS = """\
#
# U.S. Geological Survey
#  peak_va  Annual peak streamflow value in cfs
#   1 ... Discharge is a Maximum Daily Average
#
agency_cd\tsite_no\tpeak_dt\tpeak_tm\tpeak_va\tpeak_cd\tgage_ht\tag_dt
5s\t15s\t10d\t6s\t8s\t33s\t8s\t10d
USGS\t01234500\t1940-04-01\t\t50900\t7\t12.40
USGS\t01234500\t1941-04-00\t07:45\t19600\t2,Bd\t\t
USGS\t01234500\t1942-03-10\t\t22600\t2,7\tIce\t
USGS\t01234500\t1943-12-30\t\t50200\t6\t13.82\t1943-02-01
"""
BUOY = """\
#YY  MM DD hh mm WDIR WSPD  WVHT   PRES  TIDE
#yr  mo dy hr mn degT m/s      m    hPa    ft
2019 08 01 00 50  99   2.0 99.00  999.0 99.00
2019 08 01 01 50 999  99.0  1.07 9999.0 99.00
2019 08 01 02 50  20    MM  1.11 1003.5 99.00
"""
DATAPLOT = """\
This is Dataplot data file  GUSTS.DAT
Yearly maxima, 1958 to 1961
Number of observations             = 4
Number of variables per line image = 2
   5 = 234   6 = 134
To read this file into Dataplot--
   SKIP 25
   READ GUSTS.DAT SPEED YEAR

{}
-------------------
   59     1958
   36     1959
   65     1960
   49     1961
"""


def test_a_file_of_the_geological_survey(read):
    table = read("# and so on\n" * 3000 + USGS)
    assert table["peak_va"].tolist() == [50900, 19600, 22600, 50200]
    assert table["peak_cd"].tolist() == ["7", "2,Bd", "2,7", "6"]
    assert table["site_no"][0] == "01234500" and "'Ice' as missing" in table.said
    np.testing.assert_array_equal(table["gage_ht"], [12.4, NAN, NAN, 13.82])
    codes = read("stage\tcodes\n17.25\t3\n18.25\t1,3\n19.25\t2\n")
    assert read('ratio,gauges\n1.034,"1,2"\n1.187,"3,4"\n')["gauges"].tolist() == ["1,2", "3,4"]
    assert codes["codes"].tolist() == ["3", "1,3", "2"] and "'codes' is read as text" in codes.said


def test_a_file_of_a_buoy(read):
    table = read(BUOY)
    assert list(table)[:5] == ["YY", "MM", "DD", "hh", "mm"]
    np.testing.assert_array_equal(
        [table[name] for name in ("WDIR", "WSPD", "WVHT", "PRES", "TIDE")],
        [[99, NAN, 20], [2, NAN, NAN], [NAN, 1.07, 1.11], [999, NAN, 1003.5], [NAN] * 3],
    )


@pytest.mark.parametrize("names", ["  SPEED   YEAR", ""])
def test_a_file_of_dataplot(read, names):
    table = read(DATAPLOT.format(names))
    assert list(table) == ["SPEED", "YEAR"] and table["SPEED"].tolist() == [59, 36, 65, 49]


def test_the_sheet_is_the_one_with_numbers(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["by hand"])
    data = book.create_sheet("data")
    data["C3"], data["C4"], data["C1048576"] = "fy", 355.1, " "
    book.save(path := tmp_path / "data.xlsx")
    with pytest.warns(UserWarning, match="skipped the sheets"):
        table = rel.read_table(path)
    assert table["fy"].tolist() == [355.1] and table.rows == [4]
    del data["C1048576"]
    book.active.append([7])
    book.save(path)
    with pytest.raises(ValueError, match="sheet="):
        rel.read_table(path)
    book.active["XFD1048576"] = " "
    book.save(path)
    assert list(rel.read_table(path, sheet="data")) == list(rel.read_table(path, sheet=1)) == ["fy"]
    with pytest.raises(ValueError, match="cell XFD1048576"):
        rel.read_table(path, sheet=0)


def test_a_formula_with_no_value_is_named(read):
    table = read([["fy"], [355.1], ["=A2+1"], [349.3]])
    assert table["fy"].tolist() == [355.1, 349.3] and "row 3 of sheet" in table.said


def test_an_open_document_sheet_and_its_stray_cell(read):
    pytest.importorskip("python_calamine")

    def document(gap):
        def row(kind, value, before=""):
            field = "string-value" if kind == "string" else "value"
            cell = f'<table:table-cell office:value-type="{kind}" office:{field}="{value}"/>'
            return f"<table:table-row>{before}{cell}</table:table-row>"

        skip = f'<table:table-cell table:number-columns-repeated="{gap}"/>'
        rows = row("string", "fy") + row("float", 355.1) + row("float", 349.3)
        rows += f'<table:table-row table:number-rows-repeated="{gap}">{skip}</table:table-row>'
        rows += row("string", "x", skip)
        spaces = " ".join(
            f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
            for name in ("office", "table", "text")
        )
        content = (
            f'<office:body {spaces}><table:table table:name="s">{rows}</table:table></office:body>'
        )
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            archive.writestr("content.xml", content)
        return file.getvalue()

    assert read(document(2))["fy"].tolist()[:2] == [355.1, 349.3]
    with pytest.raises(ValueError, match="cell NTQ10004"):
        read(document(10_000))


@given(st.floats(-1e12, 1e12))
def test_a_number_survives_either_convention(value):
    english = f"{value:,.4f}"
    german = english.translate(str.maketrans(",.", ".,"))
    assert read_number(english, ".") == read_number(german, ",") == float(f"{value:.4f}")


def test_records_keep_every_row_and_what_was_written(read):
    nans = ["nan", "-nan", "+NaN", "nan(ind)", "-nan(0x8000)", "NaNQ", "1.#QNAN", "-1.#IND00"]
    others = ["#N/A", "-", "n/a", "#DIV/0!", "crashed at step 3", ""]
    numbers = {"1.0D-03": 1e-3, "1.0-103": 1e-103, "-Infinity": -np.inf, "2": 2, "4": 4, "3": 3}
    cells = [*others, *nans, *numbers]
    text = "id,g,h\n" + "\n".join(f"{i},{cell}," for i, cell in enumerate(cells))
    table = read(text, read_records)
    np.testing.assert_array_equal(table["g"], [NAN] * 14 + [*numbers.values()])
    assert table.cells["g"] == cells and np.isnan(table["h"]).all() and not table.said
    assert [cell for cell in cells if is_nan(cell)] == nans
    assert table.ends_mid_line and not read(text + "\n", read_records).ends_mid_line
    digits = {"1.0D-03": 1e-4, "7.512E+04": 10, "1,25": 0.01, "1.234,5": 0.1, "0": 1, 0.25: 0.01}
    assert {cell: last_digit(cell) for cell in digits} == digits


@pytest.mark.parametrize("name", ["a;b", "a|b|c;d;e", "a,b", "a\tb", 'the "a"', "7", "m", "#a"])
@pytest.mark.parametrize("delimiter", ",;")
def test_any_name_in_a_file_of_one_record(read, name, delimiter):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter)
    writer.writerows([["id", name, "g"], [1, 0.5, 3.0]])
    table = read(text.getvalue(), read_records)
    assert {key: own.tolist() for key, own in table.items()} == {"id": [1], name: [0.5], "g": [3]}


def test_reading_loads_no_jax():
    program = "import sys, jaxrel; jaxrel.read_table; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_command_fits_one_column_of_decimal_commas(tmp_path, capsys):
    values = np.random.default_rng(0).normal(30, 3, 50).round(2)
    text = "Batch 7\nfc\n" + "\n".join(map(str, values)).replace(".", ",") + "\n-99\nlost\n"
    (path := tmp_path / "fc.csv").write_text(text)
    command = ["fit", str(path), "--family", "Normal", "--json", "--header", "2"]
    assert main(command) == 1 and "pass --missing" in capsys.readouterr().err
    assert main([*command, "--missing", "-99", "--missing", "lost"]) == 0
    best = json.loads(capsys.readouterr().out)["table"][0]
    assert best["parameters"] == pytest.approx({"loc": values.mean(), "scale": values.std()})
    assert main(["fit", str(path), "--column", "fy"]) == 2
