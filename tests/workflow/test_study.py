import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.surrogates.learner import Learner

INPUTS = [rel.Normal(mean=0.0, std=1.0)] * 2
SLURM = Path(__file__).parents[2] / "examples" / "slurm"


def bent(x):
    return 3 - x[..., 1] - 0.3 * np.sin(2 * x[..., 0])


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.sqlite"


def finish(opened):
    """Every step opens the study anew, and tells its points backward and in two parts."""
    while not opened().done:
        x = opened().ask()
        np.testing.assert_array_equal(opened().ask(), x)
        for part in np.array_split(x[::-1], 2):
            opened().tell(part, bent(part))
    return opened().result


@pytest.mark.parametrize(
    ("method", "options"), [("meta_is", {}), ("ak_mcs", {"batch": 3, "kernel": "matern52"})]
)
def test_it_equals_a_black_box_and_repeats_few_fits(key, store, monkeypatch, method, options):
    fits, fit = [], Learner.fit
    monkeypatch.setattr(Learner, "fit", lambda *a: (fits.append(0), fit(*a))[1])
    direct = getattr(rel, method)(key, rel.Problem(rel.BlackBox(bent, True), INPUTS), **options)
    needed = len(fits)
    result = finish(lambda: rel.Study(key, INPUTS, method, store=store, **options))
    assert (result.pf, result.n_calls) == (direct.pf, direct.n_calls)
    assert len(rel.load_runs(store)) == direct.n_calls
    assert len(fits) - needed <= 2 * needed + 4


def test_a_second_value_is_refused_whole_and_a_failure_can_be_mended(key, store):
    study = rel.Study(key, INPUTS, store=store)
    x = study.ask()
    for _ in range(2):
        study.tell(x[:2], [1.0, np.nan])
    with pytest.raises(ValueError, match=r"point 1 of x was told as 1\.0"):
        study.tell(x[[2, 0]], [5.0, 7.0])
    with pytest.raises(ValueError, match="never asked"):
        study.tell(x[:1] + 0.1, [1.0])
    np.testing.assert_array_equal(study.ask(), x[2:])
    study.tell(x[2:], bent(x[2:]))
    with pytest.raises(rel.ModelError):
        study.ask()
    study.tell(x[1:2], bent(x[1:2]))
    assert len(study.ask()) > 0 and "0 failed" in str(study)


def test_the_stored_study_of_format_2_goes_on_under_another_key(store):
    shutil.copy(Path(__file__).with_name("format-2.sqlite"), store)
    before = rel.load_runs(store, tag="")
    np.testing.assert_array_equal(rel.load_runs(store, tag="adjoint").gradients[0], [0.0, -1.0])
    result = finish(lambda: rel.Study(jax.random.key(5), INPUTS, store=store))
    assert len(before) == 18 and result.converged
    for point in before.x:
        assert np.abs(result.surrogate.x - point).sum(axis=1).min() < 1e-6


def test_a_store_of_format_1_keeps_its_runs_when_a_study_joins(key, store):
    shutil.copy(Path(__file__).parents[1] / "model" / "black_box" / "format-1.sqlite", store)
    before = rel.load_runs(store).to_dataframe()
    rel.Study(key, dict(zip("RS", INPUTS, strict=True)), "form", store=store, tag="new").ask()
    assert rel.load_runs(store).to_dataframe().equals(before)


def test_a_file_that_went_through_a_spreadsheet(tmp_path, store, capsys):
    model, results = tmp_path / "model.py", tmp_path / "results.csv"
    normal = "rel.Normal(mean=5.0, std=1.0)"
    model.write_text(f"import jaxrel as rel\ninputs = {{'=R': {normal}, 'id': {normal}}}")
    common = [str(model), "--store", str(store)]
    assert main(["ask", *common]) == 0
    header, *rows = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert header == ["id", "'=R", "id_", "g"]

    def tell(rows):
        lines = (f"{n};{float(a):.2f};{float(b):.2f};{g};ok" for n, a, b, g in rows)
        results.write_text("id;=R;id_;g;note\n" + "\n".join(lines).replace(".", ","))
        return main(["tell", *common, str(results)]), capsys.readouterr().err

    filled = [[n, a, b, "1.5"] for n, a, b, _ in reversed(rows)]
    for wrong, words in [(["99", *filled[0][1:]], "id 99"), ([filled[1][0], 9, 9, 1], "=R is 9")]:
        status, said = tell([filled[0], wrong])
        assert status == 1 and "row 3" in said and words in said
    assert len(rel.load_runs(store)) == 0
    assert tell([*filled[:3], rows[0]])[0] == 0
    assert main(["status", "--store", str(store)]) == 0
    assert f"3 runs told, 0 failed; waiting for {len(rows) - 3}" in capsys.readouterr().out


def test_a_round_of_the_slurm_example_with_a_stand_in_for_sbatch(tmp_path, monkeypatch):
    folder = shutil.copytree(SLURM, tmp_path / "slurm")
    stand_in = """n=${2##*-}; for i in $(seq $n); do SLURM_ARRAY_TASK_ID=$i bash "$3"; done"""
    for name, line in {"sbatch": stand_in, "jaxrel": f'{sys.executable} -m jaxrel "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("PYTHONPATH", str(SLURM.parents[1]), prepend=":")
    subprocess.run(["bash", "study.sh", "1"], cwd=folder, check=True)
    runs = rel.load_runs(folder / "runs.sqlite")
    assert len(runs) == 18
    np.testing.assert_allclose(runs.y, runs.x["R"] - runs.x["F"] / 400, atol=1e-5)


@pytest.mark.parametrize(("method", "response"), [("meta_is", "noisy"), ("ak_mcs", "mean")])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_a_noisy_solver(key, method, response, noise):
    rng = np.random.default_rng(0)
    box = rel.BlackBox(lambda x: 2.5 - x[:, 0] + noise * rng.normal(size=len(x)), True)
    options = {"batch": 3, "kernel": "matern52"} if method == "ak_mcs" else {"target_cov": 0.1}
    result = getattr(rel, method)(key, rel.Problem(box, INPUTS), **options)
    low, high = result.interval(0.9999)
    assert low < stats.norm.sf(2.5 / np.hypot(1, noise * (response == "noisy"))) < high
    assert noise / 5 < result.noise < 3 * noise and f"{response} response" in str(result)
    assert result.n_calls < 250
