"""`jaxrel ask` and `jaxrel tell`, through files as people and solvers fill them in."""

import csv
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import jaxrel as rel
from jaxrel.cli import main

SLURM = Path(__file__).parents[2] / "examples" / "slurm"


class Shell:
    """A study of six Monte Carlo points, at a command line."""

    def __init__(self, capsys, names=("F", "a"), more=""):
        inputs = ", ".join(f"{name!r}: rel.Normal(mean=75e3, std=5e3)" for name in names)
        Path("model.py").write_text(f"import jaxrel as rel\ninputs = {{{inputs}}}\n{more}")
        self._capsys = capsys
        self.asked = self("ask", "--method", "monte_carlo", "--max-calls", "6")[1]
        self.header, *self.rows = csv.reader(io.StringIO(self.asked))

    def __call__(self, command, *arguments):
        status = main([command, "model.py", "--store", "runs", *arguments])
        return status, *self._capsys.readouterr()

    def tell(self, text, *arguments):
        Path("results.csv").write_text(text)
        return self("tell", "results.csv", *arguments)

    @property
    def values(self):
        return rel.load_runs("runs").y.tolist()


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *names, **more: Shell(capsys, *names, **more)


def test_a_file_that_went_through_a_spreadsheet(shell):
    study = shell(("=R", "id"))
    assert study.header == ["id", "'=R", "id_", "g"]

    def tell(rows):
        lines = (f"{n};{float(a):.2f};{float(b):.2f};{g};ok\n" for n, a, b, g in rows)
        return study.tell("id;=R;id_;g;note\n" + "".join(lines).replace(".", ","))

    filled = [[n, a, b, "1.5"] for n, a, b, _ in reversed(study.rows)]
    for wrong, words in [(["99", *filled[0][1:]], "id 99"), ([filled[1][0], 9, 9, 1], "=R is 9")]:
        status, _, said = tell([filled[0], wrong])
        assert status == 1 and "row 3" in said and words in said
    assert study.values == []
    assert tell([*filled[:3], study.rows[0]])[0] == 0
    assert "3 runs told, 0 failed; waiting for 3" in study("status")[1]


@pytest.mark.parametrize("name", [" =1+1", "\t@a", "a;b", "a|b", "a\tb", 'a,"b', "7"])
def test_any_name_stays_text_and_comes_back(shell, name):
    study = shell((name,))
    assert not study.header[1].lstrip().startswith(("=", "@"))
    header, row = study.asked.splitlines()[:2]
    assert study.tell(f"{header}\n{row}3.0\n")[::2] == (0, "") and study.values == [3.0]


def test_capitals_do_not_matter_unless_they_name_an_input(shell):
    study = shell(("G",))
    assert "no column 'g'" in study.tell(f"id,G\n1,{study.rows[0][1]}\n")[2]
    assert study.tell("ID,g\n1,3.0\n")[0] == 0 and study.values == [3.0]


def test_only_nan_is_a_failure(shell):
    study = shell(more="on_nan = 'fail'")
    for cell in ("#N/A", "-", "n/a", "none", "", "#DIV/0!"):
        status, said, _ = study.tell(f"id,g\n1,3.0\n2,{cell}\n")
        assert status == 0 and "0 failed" in said and "1 rows left waiting for a value: 3" in said
    status, _, said = study.tell("id,g\n2,2.7\n3,crashed\n")
    assert status == 1 and "row 3" in said and "NaN" in said
    said = study.tell("id,g\n2,2.7\n3,-nan\n4,NaN\n5,1.#QNAN\n")[1]
    assert "stored 4 runs, of which 3 failed; 0 rows" in said
    np.testing.assert_array_equal(study.values, [3.0, 2.7, np.nan, np.nan, np.nan])


def test_a_half_filled_row_waits(shell):
    study = shell(more="on_nan, system, components = 'fail', 'series', 2")
    assert "2 rows left" in study.tell("id,g[0],g[1]\n1,3.0,4.0\n2,2.7,\n3,NaN,-\n")[1]
    assert study.tell("id,g[0],g[1]\n2,2.7,3.7\n")[0] == 0
    assert study.values == [[3.0, 4.0], [2.7, 3.7]]


def test_a_workbook_gives_what_its_csv_would(shell):
    study, book = shell(), openpyxl.Workbook()
    book.active.append(["Runs of the first round"])
    book.active.append(study.header)
    for row, value in zip(study.rows, [1.5, "#N/A", None, "NaN", -0.25, 0.625], strict=True):
        book.active.append([*map(float, row[:-1]), value])
    book.save("results.xlsx")
    assert "stored 4 runs, of which 1 failed; 2 rows" in study("tell", "results.xlsx")[1]
    np.testing.assert_array_equal(study.values, [1.5, np.nan, -0.25, 0.625])


@pytest.mark.parametrize(
    ("first", "second", "is_the_same"),
    [
        ("1.0D-03", "-4.0D-01", False),
        ("0.4", "0", False),
        ("10", "109.117", False),
        ("1.4", "1", False),
        ("0.412345", "4.12D-01", True),
    ],
)
def test_a_second_value_is_a_repeat_or_needs_replace(shell, first, second, is_the_same):
    study = shell()
    study.tell(f"id,g\n1,{first}\n")
    before = study.values
    status, said, error = study.tell(f"id,g\n1,{second}\n")
    assert study.values == before
    if is_the_same:
        assert status == 0 and "stored 0 runs" in said and "1 were told before" in said
        return
    assert status == 1 and "--replace" in error
    assert "1 replaced" in study.tell(f"id,g\n1,{second}\n", "--replace")[1]
    assert study.values == [float(second.replace("D", "e"))]


def test_a_last_value_that_may_be_cut_short_is_named(shell):
    assert "cut short within 10" in shell().tell("id,g\n1,10")[2]


def test_a_renamed_coordinate_is_checked_or_said_to_go_unchecked(shell):
    study = shell(("F",))

    def tell(shift, unit):
        points = np.roll([float(row[1]) / unit for row in study.rows], shift)
        rows = (f"{n},{point:.4E},1.5\n".replace("E", "D") for n, point in enumerate(points, 1))
        return study.tell("id,force [N],g\n" + "".join(rows))[::2]

    status, said = tell(1, 1.0)
    assert status == 1 and "force [N] is" in said and study.values == []
    assert tell(0, 1.0) == (0, "")
    status, said = tell(0, 1000.0)
    assert status == 0 and "no column 'F'" in said and "not checked" in said


@pytest.fixture
def slurm(tmp_path):
    """Run the example with stand-ins: `sbatch` in turn, and `jaxrel` by a script of the test's."""
    folder = shutil.copytree(SLURM, tmp_path / "slurm")
    sbatch = """n=${2##*-}; [ $n -le $MOST_TASKS ] && [ ! -e ../down ] || exit 1
        for i in $(seq $n); do SLURM_ARRAY_TASK_ID=$i bash "$3"; done"""

    def run(jaxrel, rounds):
        for name, script in {"sbatch": sbatch, "jaxrel": jaxrel}.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
            (tmp_path / name).chmod(0o755)
        paths = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHONPATH": str(SLURM.parents[1])}
        environment = os.environ | paths | {"MOST_TASKS": "7"}
        command = ["bash", "study.sh", str(rounds)]
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)

    run.folder = folder
    return run


def test_a_round_of_the_slurm_example(slurm):
    # The second ask would spend seconds on a fit.
    second_ask = '[ $1 = ask ] && [ -e results.csv ] && printf "id\\n19\\n" && exit'
    assert slurm(f'{second_ask}\n{sys.executable} -m jaxrel "$@"', 1).returncode == 4
    runs = rel.load_runs(slurm.folder / "runs.sqlite")
    assert len(runs) == 18
    np.testing.assert_allclose(runs.y, runs.x["R"] - runs.x["F"] / 400, atol=1e-5)


def test_the_slurm_example_loses_no_value_and_outlives_a_dead_round(slurm, tmp_path):
    ask = "echo id,R,F,g; grep -qs ^1, log || echo 1,300,400,"
    stand_in = f"if [ $1 = ask ]; then {ask}; else [ ! -e ../full ] && cat results.csv >> log; fi"
    (tmp_path / "down").touch()
    dead = slurm(stand_in, 2)
    assert dead.returncode == 4 and dead.stderr.count("No task") == 2
    (tmp_path / "down").rename(tmp_path / "full")
    assert slurm(stand_in, 1).returncode == 1  # The value is made, but cannot be told.
    (tmp_path / "full").rename(tmp_path / "down")
    assert slurm(stand_in, 1).returncode == 0
    assert (slurm.folder / "log").read_text() == "id,g\n1,299.000000\n"
