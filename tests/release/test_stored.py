"""What a release stored opens whole. `stored.py` wrote each folder of fixtures."""

import json
import runpy
import shutil
import types
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.workflow import format_1, tags

HERE = Path(__file__).parent
stored = types.SimpleNamespace(**runpy.run_path(str(HERE / "stored.py")))
FORMAT_1 = HERE / "1ceaca2" / "stored"
FORMAT_2 = HERE.parent / "workflow" / "format-2"
FIGURES = json.loads((FORMAT_1 / "figures.json").read_text())
NAMES = sorted(file.stem for file in FORMAT_1.glob("*.jaxrel"))


def assert_holds(found, recorded):
    """Every recorded figure is there; today's code may export more."""
    if isinstance(recorded, dict):
        for name, item in recorded.items():
            assert_holds(found[name], item)
    elif isinstance(recorded, list):
        for pair in zip(found, recorded, strict=True):
            assert_holds(*pair)
    elif isinstance(recorded, float):
        # A variance is a small difference of large numbers.
        assert found == pytest.approx(recorded, rel=1e-6, abs=1e-9, nan_ok=True)
    else:
        assert found == recorded


def index(file):
    with zipfile.ZipFile(file) as archive:
        return archive.read("jaxrel.json").decode()


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_file_gives_the_figures_that_it_gave(name, tmp_path):
    """The fixtures of format 2 are some of format 1, loaded and saved again."""
    file, again = FORMAT_1 / f"{name}.jaxrel", tmp_path / "again.jaxrel"
    with warnings.catch_warnings(action="ignore"):  # Some leave out a user's code.
        rel.save(rel.load(file), again)
    for own in (file, again, *FORMAT_2.glob(file.name)):
        assert json.loads(index(own))["format"] == (1 if own == file else 2)
        assert_holds(stored.figures(rel.load(own, **stored.supplied(name))), FIGURES[name])


def test_a_saved_surrogate_keeps_its_hidden_mode_and_its_undefined_region():
    """Of 4.5 − u₀, which drops by 6 where u₅ > 4.2, and has no value where u₀ > 4."""
    result = rel.load(FORMAT_2 / "meta_is_with_a_hidden_mode.jaxrel")
    mean = result.surrogate.predict(np.array([[0.0] * 6, [0.0] * 5 + [4.6], [4.4] + [0.0] * 5]))[0]
    np.testing.assert_allclose(mean[:2], [4.5, -1.5], atol=0.01)
    assert mean[2] < 0 and result.search_power > 0.9


def test_the_fixtures_hold_every_kind():
    def absent(names, folder):
        held = "".join(map(index, folder.glob("*.jaxrel")))
        return {tag for name, tag in names if f'["{name}", {{' not in held}

    # A user's surrogate is left out of a file.
    assert absent(format_1._TAGS.items(), FORMAT_1) == {"foreign_regression"}
    assert absent(((tag, tag) for tag in tags.PLACES), FORMAT_2) == {"foreign_regression"}


@pytest.fixture
def store(tmp_path):
    return shutil.copy(FORMAT_1 / "runs.sqlite", tmp_path)


def test_a_finished_study_keeps_its_result(key, store, monkeypatch):
    monkeypatch.delattr(rel.Study, "_advance")
    study = rel.Study(key, stored.NORMALS, store=store, tag="finished")
    assert study.done and study.result.pf == FIGURES["store"]["finished"]


def test_a_half_told_study_goes_on_with_all_its_runs(key, store):
    before = rel.load_runs(store, tag="half told")
    study = rel.Study(key, stored.NORMALS, store=store, tag="half told", batch=4)
    while not study.done:
        x = study.ask()
        assert not np.isin(x["R"], before.x["R"]).any()
        study.tell(x, stored.margin(x))
    assert len(before) == 20 and study.result.converged
    assert abs(study.result.pf / FIGURES["store"]["finished"] - 1) < 4 * np.sqrt(2) * 0.05
    learnt = study.result.surrogate.x["R"]
    assert np.abs(learnt[:, None] - before.x["R"]).min(axis=0).max() < 1e-6


@pytest.mark.parametrize("tag", ["", "mesh 2"])
def test_a_black_box_reuses_its_runs(store, tag):
    before = rel.load_runs(store, tag=tag)
    box = rel.BlackBox(stored.margin, store=store, tag=tag)
    problem = rel.Problem(box, stored.NORMALS)
    np.testing.assert_array_equal(rel.load_runs(problem).y, before.y)
    assert rel.form(problem).n_reused > 0
