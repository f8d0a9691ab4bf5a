import html.parser
import json
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.cli import main

FIXTURES = Path(__file__).with_name("format-1")
NORMAL = rel.Normal(mean=0.0, std=1.0)
PLANE = rel.Problem(lambda u: 2.5 - 0.6 * u[0] - 0.8 * u[1], [NORMAL] * 2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.jaxrel"


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.jaxrel")), ids=lambda file: file.stem)
def test_each_kind_that_format_1_held_opens_whole(file):
    """A renamed class or field must be given a translation in `workflow/encoding.py`."""
    value, figures = rel.load(file), json.loads((FIXTURES / "figures.json").read_text())[file.stem]
    if isinstance(value, rel.Inputs):
        np.testing.assert_allclose(value.basic_from_normal(np.ones(value.dim)), figures)
    elif hasattr(value, "predict"):
        np.testing.assert_allclose(value.predict(np.ones((1, 2))), figures, rtol=1e-6, atol=1e-12)
    else:
        assert set(figures.splitlines()) <= set(str(value).splitlines())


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
        ({"format": 2}, "upgrade"),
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
