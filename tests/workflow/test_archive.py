import dataclasses
import html.parser
import inspect
import json
import stat
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.inputs.dependence.base import Dependence
from jaxrel.result import Outcome
from jaxrel.surrogates.base import FittedSurrogate
from jaxrel.workflow import tags

FIXTURES = Path(__file__).with_name("format-1")
NORMAL = rel.Normal(mean=0.0, std=1.0)
PLANE = rel.Problem(lambda u: 2.5 - 0.6 * u[0] - 0.8 * u[1], [NORMAL] * 2)


@dataclasses.dataclass
class Moved:
    moments: dict
    _formula: str = ""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.jaxrel"


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.jaxrel")), ids=lambda file: file.stem)
def test_the_first_files_of_format_1_open_whole(file):
    value, figures = rel.load(file), json.loads((FIXTURES / "figures.json").read_text())[file.stem]
    if isinstance(value, rel.Inputs):
        np.testing.assert_allclose(value.basic_from_normal(np.ones(value.dim)), figures)
    elif hasattr(value, "predict"):
        np.testing.assert_allclose(value.predict(np.ones((1, 2))), figures, rtol=1e-6, atol=1e-12)
    else:
        assert set(figures.splitlines()) <= set(str(value).splitlines())


def test_every_class_that_can_be_saved_has_a_tag():
    def descendants(kind):
        for child in kind.__subclasses__():
            yield child
            yield from descendants(child)

    for name in rel.__all__:
        getattr(rel, name)
    bases = Outcome, FittedSurrogate, rel.Marginal, Dependence, rel.parts.Kernel, rel.parts.Trend
    untagged = {
        kind.__name__
        for base in bases
        for kind in descendants(base)
        if kind.__module__.startswith("jaxrel.") and tags.tag_of(kind) is None
        if not (inspect.isabstract(kind) or kind.__subclasses__())
    }
    assert untagged == {"Dependent", "JaxForeign", "ScipyMarginal", "_Given", "GivenTrend"}  # code
    assert all(tags.tag_of(tags.class_at(place)) == tag for tag, place in tags.PLACES.items())


def test_a_file_outlives_a_move_of_its_class_and_a_new_name_for_a_field(path, monkeypatch):
    rel.save(NORMAL, path)
    assert b"jaxrel." not in zipfile.ZipFile(path).read("jaxrel.json")
    monkeypatch.setattr(rel, "Moved", Moved, raising=False)
    monkeypatch.setitem(tags.PLACES, "normal", "jaxrel:Moved")
    monkeypatch.setitem(tags.RENAMED, "normal", {"moments": "given"})
    assert rel.load(path).moments == {"mean": 0.0, "std": 1.0}


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_again_keeps_the_permissions(path, mode):
    path.touch()
    path.chmod(mode)
    rel.save(NORMAL, path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and rel.load(path).std == 1


def test_a_store_is_not_saved_over(path):
    rel.form(rel.Problem(rel.BlackBox(lambda u: 2.5 - u[0], store=path), [NORMAL]))
    with pytest.raises(FileExistsError, match="is a store"):
        rel.save(NORMAL, path)
    assert len(rel.load_runs(path)) > 0


def test_a_loaded_result_serves_as_before(key, path):
    result = rel.meta_is(key, PLANE, target_cov=0.05)
    rel.save(result, path)
    loaded = rel.load(path)
    assert loaded.to_dict() == result.to_dict()
    assert (loaded.origin["key"], loaded.origin["options"]) == ([0, 0], {"target_cov": 0.05})
    x = np.array([[1.0, 2.0]])
    np.testing.assert_array_equal(loaded.surrogate.predict(x), result.surrogate.predict(x))
    assert str(rel.sensitivity(loaded, PLANE)) == str(rel.sensitivity(result, PLANE))
    assert rel.meta_is(key, PLANE, surrogate=loaded.surrogate).n_calls < result.n_calls


def test_a_users_function_is_named_and_can_be_supplied(path):
    def kernel(r):
        return jnp.exp(-r) * (1 + r)

    x = np.random.default_rng(0).normal(size=(12, 2))
    fitted = rel.kriging.fit(x, np.sin(x).sum(axis=1), kernel)
    with pytest.warns(UserWarning, match="kernel="):
        rel.save(fitted, path)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match=r"load\(path, kernel="):
        rel.load(path).predict(x)
    np.testing.assert_array_equal(rel.load(path, kernel=kernel).predict(x), fitted.predict(x))

    before = path.read_bytes()
    with pytest.raises(TypeError, match="Conditional b"):
        later = rel.Conditional(lambda x: rel.Normal(mean=x["a"], std=1.0))
        rel.save(rel.Inputs({"a": NORMAL, "b": later}), path)
    assert path.read_bytes() == before and [*path.parent.iterdir()] == [path]


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (None, "cut short"),
        ({"format": 3}, "upgrade"),
        ({"format": 2, "content": {"record": ["os:system", {}]}}, "no class of this jaxrel's"),
        ({"format": 2, "content": {"transient": ["jaxrel.status:Status", 0]}}, "no class"),
        ({"format": 2, "content": {"record": ["normal", {}]}}, "lacks the field 'given'"),
        ({"format": 2, "content": {"record": ["normal", {"a": 1}]}}, "field 'a', unknown"),
        ({"format": 1, "content": {"object": ["os:system", {}]}}, "no class of jaxrel's"),
        ({"format": 1, "content": {"numpy": 0}}, "not an array of the numbers"),
    ],
)
def test_a_wrong_file_is_refused_by_name(path, index, words):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("jaxrel.json", json.dumps(index))
        with archive.open("0.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
            np.lib.format.write_array_header_1_0(member, header)
    if index is None:
        path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=rf"saved\.jaxrel.*{words}"):
        rel.load(path)


def test_a_report_keeps_names_as_text(tmp_path, path):
    name, model = "<script>alert(1)</script>", tmp_path / "model.py"
    normal = "rel.Normal(mean=0.0, std=1.0)"
    inputs = f"{{{name!r}: {normal}, 'S': {normal}}}"
    model.write_text(f"import jaxrel as rel\nproblem = rel.Problem(lambda x: 2 - x['S'], {inputs})")
    assert main(["run", str(model), "--method", "form", "--save", str(path)]) == 0
    assert main(["report", str(path), "--title", name]) == 0
    parser, tags, text = html.parser.HTMLParser(), [], []
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), text.append
    parser.feed(path.with_suffix(".html").read_text(encoding="utf-8"))
    assert "script" not in tags and "img" in tags
    assert all(word in "".join(text) for word in (name, "0.02275", "jax"))
