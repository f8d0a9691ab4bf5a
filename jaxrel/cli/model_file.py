"""Find the problem that the command line names, and say where in a user's file an error arose."""

import codecs
import importlib.util
import os
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from jaxrel import catalog
from jaxrel.errors import ModelError
from jaxrel.model.problem import Problem

_OF_A_STUDY = ("system", "on_nan", "components", "tag")
# PowerShell writes such files, which Python itself does not read.
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_file(source: str) -> bool:
    """Whether ``source`` is meant as a file rather than as a name in the catalog."""
    looks_like_one = source.lower().endswith(".py") or os.sep in source or os.path.isfile(source)
    return looks_like_one and source not in catalog.names()


def load(source: str) -> Problem:
    """The catalog's problem of that name, or the one that the file defines."""
    if not is_file(source):
        return catalog.get(source).problem
    return _problem_in(vars(_execute(Path(source))), source)


def load_for_study(source: str) -> tuple[Any, dict[str, Any]]:
    """The inputs, and what else the file's problem says of a study, if it has one."""
    defined = vars(_execute(Path(source))) if is_file(source) else {"problem": load(source)}
    if "problem" not in defined and "inputs" in defined:
        return defined["inputs"], {n: defined[n] for n in _OF_A_STUDY if n in defined}
    problem = _problem_in(defined, source)
    stated = {
        name: getattr(part, name, None)
        for part in (problem.g, problem)
        for name in _OF_A_STUDY
        if hasattr(part, name)
    }
    return problem.inputs, stated


def _problem_in(defined: dict[str, Any], source: str) -> Problem:
    if "problem" not in defined:
        others = [name for name, value in defined.items() if isinstance(value, Problem)]
        hint = (
            f"add `problem = {others[0]}`" if others else "add `problem = jaxrel.Problem(g, ...)`"
        )
        raise ValueError(f"{source} does not define `problem`: {hint} at its top level")
    if not isinstance(problem := defined["problem"], Problem):
        raise TypeError(
            f"`problem` in {source} must be a jaxrel.Problem, not {type(problem).__name__}"
        )
    return problem


def _execute(path: Path) -> types.ModuleType:
    """Run the file as a module that sees its neighbours, and that worker processes can import."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is a directory' if path.is_dir() else 'does not exist'}")
    code = compile(_read(path), str(path.resolve()), "exec", dont_inherit=True)
    taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names
    module = types.ModuleType("_jaxrel_model" if taken else path.stem)
    module.__file__ = code.co_filename
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    exec(code, vars(module))
    if "distributed" in sys.modules:
        # A cluster's workers may not have the file, and must not start its cluster again.
        sys.modules["cloudpickle"].register_pickle_by_value(module)
    return module


def _read(path: Path) -> str:
    data = path.read_bytes()
    wide = next((name for mark, name in _WIDE_MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(wide) if wide else importlib.util.decode_source(data)
    except (UnicodeDecodeError, SyntaxError):
        text = "\0"
    if "\0" in text:
        raise ValueError(f"{path} is not Python source in a known encoding: save it as UTF-8")
    return text


def explain(error: BaseException, source: str) -> str:
    """An error in one line, with the last line of the user's file that led to it."""
    ours = isinstance(error, ModelError | ValueError | TypeError | OSError | ImportError)
    text = str(error) if ours and str(error) else f"{type(error).__name__}: {error}"
    if isinstance(error, SystemExit):
        text = f"the model called exit({error.code!r})"
    filename = os.path.realpath(source)
    if isinstance(error, SyntaxError) and error.filename == filename:
        return f"{source}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    for link in (error, error.__cause__):
        frames = traceback.walk_tb(link.__traceback__ if link else None)
        if lines := [line for frame, line in frames if frame.f_code.co_filename == filename]:
            return f"{source}, line {lines[-1]}: {text}"
    return text
