"""A long file's middle goes through pandas, and must give what reading row by row gives."""

import numpy as np
import pytest

from jaxrel.tables import bulk, table

VALUES = np.random.default_rng(0).normal(355, 20, (200, 2))
FORMS = {
    "commas": ("id,x,y", "{},{!r},{:.1f}", ","),
    "labels": ("Title\nid;x;y", "S{};{:.3e};{:.0f}", ";"),
    "spaces": ("# A comment\n id      x     y", "{:3} {:6.2f} {:5.1f}", " "),
}
# The cells of a row in the middle, and whether pandas can read it.
MIDDLES = [
    (["120", "n/a", "NaN"], True),
    (["120", "-999", "lost"], True),
    ([], True),
    (["120", "1.5"], False),
    (["120", "1.5", "2", "7"], False),
    (["120", "broke", "2"], False),
    (["120", "1.5D+02", "2"], False),
    (["120", '"1.5', "2"], False),
    (["# 120", "1.5", "2"], False),
    (["id", "x", "y"], False),
    (["Mean", "", ""], None),
    (["", "", ""], None),
    (["120", "1.5", "1.034"], None),
    (["120", "1,5", "2"], None),
    (["120 ", " 1.5 ", ""], None),
    (["120", '"', '"'], None),
]


def outcome(read, text):
    try:
        found = read(text, missing=[-999, "lost"])
    except ValueError as error:
        return str(error)
    return dict(found), found.rows, found.cells, found.said


@pytest.mark.parametrize("form", FORMS)
def test_the_middle_reads_as_the_ends_do(read, monkeypatch, form):
    head, row, delimiter = FORMS[form]
    lines = [row.format(i, *values) for i, values in enumerate(VALUES.tolist())]
    in_bulk, assemble = [], table._assemble_in_bulk
    monkeypatch.setattr(
        table, "_assemble_in_bulk", lambda *own: in_bulk.append(assemble(*own)) or in_bulk[-1]
    )
    for cells, is_quick in MIDDLES:
        total = delimiter.join(["Sum", f"{VALUES[:, 0].sum():.0f}", "-"])
        text = "\n".join([head, *lines[:120], delimiter.join(cells), *lines[121:], total])
        text = text if is_quick is None else text.removesuffix(total)
        monkeypatch.setattr(bulk, "_SHORTEST", 10**9)
        slowly = outcome(read, text)
        monkeypatch.setattr(bulk, "_SHORTEST", 0)
        np.testing.assert_equal(outcome(read, text), slowly, err_msg=str(cells))
        assert is_quick in (None, in_bulk[-1] is not None), cells


def test_every_digit_and_a_total_of_a_long_file(read):
    x = np.random.default_rng(1).lognormal(0, 5, 10_000)
    found = read("x\n" + "\n".join(map(repr, x.tolist())).replace(".", ",") + f"\n{x.sum():.0f}\n")
    np.testing.assert_array_equal(found["x"], x)
    assert "row 10002, as statistics" in found.said and found.rows == [*range(2, 10_002)]
