import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.cli.arguments import METHODS

ROOT = Path(__file__).parents[1]
HEADER = """\
import math
import jaxrel as rel
inputs = {"R": rel.Normal(mean=3.0, std=1.0), "S": rel.Normal(mean=1.0, std=1.0)}  # kN/m²
"""
MODEL = HEADER + 'problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)\n'
SOLVER = MODEL.replace('x["R"] -', 'float(x["R"]) -')
PF = 0.0786496
CHEAP = ("--method", "monte_carlo", "--target-cov", "0.2")


@pytest.fixture
def jaxrel(capfd, tmp_path, monkeypatch):
    """Run the command in a directory with ``model.py``; give its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("jaxrel.cli.commands.configure_jax", lambda: None)

    def run(*arguments, model=MODEL, encoding="utf-8"):
        Path("model.py").write_text(model, encoding=encoding)
        status = main(arguments)
        for name in ("model", "_jaxrel_model"):
            sys.modules.pop(name, None)
        return status, *capfd.readouterr()

    return run


def assert_is_pf(output):
    result = json.loads(output)
    assert abs(result["pf"] / PF - 1) < 4 * result["cov"]
    return result


def test_list_shows_the_catalog(jaxrel):
    assert "truss-12" in jaxrel("list")[1]
    assert [row["name"] for row in json.loads(jaxrel("list", "--json")[1])] == rel.catalog.names()


def test_every_method_exists():
    assert all(callable(getattr(rel, name)) for name in METHODS)


def test_a_name_gets_meta_is_and_a_plot(jaxrel):
    status, output, errors = jaxrel("run", "capacity-demand", "--plot", "summary.svg")
    assert (status, errors) == (0, "")
    assert all(word in output for word in ("meta_is", "reference pf 1.1045e-05", "95% interval"))
    assert "capacity-demand" in Path("summary.svg").read_text(encoding="utf-8")


def test_a_file_gets_estimate_and_its_prints_stay_out_of_the_json(jaxrel):
    noisy = MODEL + "import os; print('mesh read'); os.write(1, b'licence taken')\n"
    status, output, errors = jaxrel("run", "model.py", "--json", model=noisy)
    assert status == 0 and assert_is_pf(output)["method"] == "estimate"
    assert "mesh read" in errors and "licence taken" in errors


def test_the_seed_decides_the_result(jaxrel):
    runs = [jaxrel("run", "model.py", *CHEAP, "--seed", seed)[1] for seed in ("0", "0", "1")]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(jaxrel, encoding):
    assert_is_pf(jaxrel("run", "model.py", *CHEAP, "--json", encoding=encoding)[1])


def test_an_unmet_target_prints_the_result_and_exits_3(jaxrel):
    status, output, errors = jaxrel("run", "model.py", *CHEAP, "--max-calls", "1e2", "--json")
    assert status == 3 and json.loads(output)["n_calls"] <= 100
    assert errors.startswith("jaxrel: not converged") and errors.count("\n") == 1


def test_a_terminal_shows_progress(jaxrel, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "monte_carlo: " in jaxrel("run", "model.py", *CHEAP)[2]
    assert jaxrel("run", "model.py", *CHEAP, "--no-progress")[2] == ""


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("", 2, "required"),
        ("run truss12", 1, "did you mean truss-12"),
        ("run absent.py", 1, "absent.py does not exist"),
        ("run cubic --method newton", 2, "invalid choice"),
        ("run cubic --target-cov 5", 2, "0.02 is 2%"),
        ("run cubic --target-cov nan", 2, "--target-cov"),
        ("run cubic --max-calls 2.5", 2, "whole number"),
        ("run cubic --workers 0", 2, "--workers"),
        ("run cubic --method form --seed 1", 2, "--seed does not apply to form"),
        ("run cubic --method sorm --target-cov 0.1", 2, "--target-cov does not apply to sorm"),
        ("run cubic --plot model.py", 2, "--plot must end in"),
        ("run cubic --plot absent/summary.png", 2, "cannot be written"),
        ("run model.py --network-store", 2, "--store"),
        ("run model.py --store model.py", 1, "not a jaxrel store"),
    ],
)
def test_bad_arguments_give_one_line(jaxrel, arguments, status, words):
    found, output, errors = jaxrel(*arguments.split())
    assert (found, output, errors.count("\n")) == (status, "", 1) and words in errors


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (MODEL.replace("problem =", "beam ="), "add `problem = beam`"),
        ("problem = 3", "must be a jaxrel.Problem, not int"),
        (HEADER + "problem = (", "model.py, line 4: SyntaxError"),
        (HEADER + "import sys; sys.exit(0)", "line 4: the model called exit(0)"),
        (MODEL.replace('x["S"]', 'x["Q"]'), "model.py, line 4: KeyError: 'Q'"),
        (MODEL.replace("std=1.0", "std=-1.0"), "model.py, line 3: "),
        (SOLVER, "BlackBox"),
        (HEADER + "problem = rel.Problem(rel.BlackBox(lambda x: 1 // 0), inputs)", "Zero"),
    ],
    ids=["unnamed", "type", "syntax", "exit", "key", "inputs", "untraceable", "solver"],
)
def test_a_bad_model_gives_one_line(jaxrel, model, words):
    status, output, errors = jaxrel("run", "model.py", *CHEAP, model=model)
    assert (status, output, errors.count("\n")) == (1, "", 1) and words in errors


def test_a_legacy_encoding_is_refused(jaxrel):
    assert "save it as UTF-8" in jaxrel("run", "model.py", encoding="cp1252")[2]


def test_a_missing_extra_is_named(jaxrel, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "'plot' extra" in jaxrel("run", "cubic", "--plot", "summary.png")[2]


@pytest.mark.parametrize("original", [MODEL, SOLVER], ids=["jax", "python"])
def test_an_edited_g_does_not_reuse_the_store(jaxrel, original):
    def reused(model):
        output = jaxrel("run", "model.py", *CHEAP, "--store", "runs", "--json", model=model)[1]
        return json.loads(output)["n_reused"] > 0

    changed = [original.replace('- x["S"]', f'- {k} * x["S"]') for k in (1.1, 1.2, 1.1)]
    assert [reused(model) for model in changed] == [False, False, True]


@pytest.mark.parametrize("g", ["g", "lambda x: float(g(x))", "rel.BlackBox(g)"])
def test_an_edited_array_inside_jit_does_not_reuse_the_store(jaxrel, g):
    def analyse(load):
        model = HEADER + (
            f"import jax, numpy as np\nweights = np.array([1.0, -{load}])\n"
            "g = jax.jit(lambda x: weights @ jax.numpy.array([x['R'], x['S']]))\n"
            f"problem = rel.Problem({g}, inputs)\n"
        )
        command = ("run", "model.py", "--method", "form", "--store", "runs", "--json")
        return json.loads(jaxrel(*command, model=model)[1])

    results = [analyse(load) for load in (1, 2, 1)]
    assert [r["beta"] for r in results] == pytest.approx([2**0.5, 5**-0.5, 2**0.5], abs=1e-4)
    assert results[2]["n_calls"] == (0 if g == "g" else 2)  # Only a formula needs no comparison.


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize(
    ("ending", "status", "workers"), [("SIGKILL", -9, []), ("SIGINT", 130, ["--workers", "2"])]
)
def test_a_killed_command_resumes_to_the_same_answer(jaxrel, tmp_path, ending, status, workers):
    model = HEADER + (
        "import os, signal\n"
        "def g(x):\n"
        "    with open('log', 'a') as log:\n"
        "        log.write('.')\n"
        "    if os.path.getsize('log') >= 40 and 'ENDING' in os.environ:\n"
        "        os.killpg(0, getattr(signal, os.environ['ENDING']))\n"
        "    return float(x['R'] - x['S'])\n"
        "problem = rel.Problem(rel.BlackBox(g), inputs)\n"
    )
    command = ("run", "model.py", *CHEAP, "--json")
    unbroken = assert_is_pf(jaxrel(*command, model=model)[1])
    Path("log").unlink()
    killed = subprocess.run(
        [sys.executable, "-m", "jaxrel", *command, "--store", "runs", *workers],
        env=os.environ
        | {"ENDING": ending, "PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path)},
        start_new_session=True,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert killed.returncode == status and "Traceback" not in killed.stderr
    resumed = json.loads(jaxrel(*command, "--store", "runs", model=model)[1])
    assert resumed["pf"] == unbroken["pf"] and resumed["n_reused"] >= 36
    assert resumed["n_calls"] + resumed["n_reused"] == unbroken["n_calls"]
    assert Path("log").stat().st_size <= unbroken["n_calls"] + 4  # In flight, or compared.
