"""Install jaxrel in clean environments outside the checkout, and run it there.

    python scripts/check_install.py [wheel] [git] [lowest]

wheel   a wheel built from this tree's source distribution, with no extras (default)
git     the last commit through a git URL, with no extras (default)
lowest  the wheel with every dependency and extra at its lower bound, and then the tests

It needs the `build` package, and uses `uv` if that is on the path.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECKS = ("wheel", "git", "lowest")
UV = shutil.which("uv")
# Nothing but the installed copy may be importable.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(*command: str | Path, cwd: Path, check: bool = True) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    if check and done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done


def build_wheel(directory: Path) -> Path:
    if not (directory / "dist").exists():
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT, cwd=directory)
    (wheel,) = (directory / "dist").glob("*.whl")
    if "jaxrel/py.typed" not in zipfile.ZipFile(wheel).namelist():
        sys.exit("the wheel lacks py.typed")
    return wheel


def install(home: Path, *requirements: str | Path) -> Path:
    """A new environment's directory of commands."""
    venv.create(home, with_pip=UV is None, symlinks=os.name != "nt")
    commands = home / ("Scripts" if os.name == "nt" else "bin")
    python = commands / "python"
    pip = [UV, "pip", "install", "--python", python] if UV else [python, "-m", "pip", "install"]
    run(*pip, *requirements, cwd=home)
    return commands


def lower_bounds() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    tested = ("plot", "dask", "excel", "tfp")
    listed = [*project["dependencies"], *(item for name in tested for item in extras[name])]
    return [requirement.replace(">=", "==") for requirement in listed]


def run_the_truss(commands: Path, directory: Path) -> str:
    result = json.loads(run(commands / "jaxrel", "run", "truss-12", "--json", cwd=directory).stdout)
    if abs(result["pf"] / result["reference"] - 1) > 5 * result["cov"]:
        sys.exit(f"truss-12 came out wrong: {result}")
    return f"pf {result['pf']:.4g} from {result['n_calls']} calls"


def check(name: str, directory: Path) -> str:
    home = directory / name
    if name == "lowest":
        tools = ("hypothesis", "mpmath", "pytest", "pytest-xdist", "scikit-fem")
        commands = install(home, build_wheel(directory), *lower_bounds(), *tools)
        tests = run(commands / "python", "-m", "pytest", "-q", "-n", "auto", cwd=ROOT).stdout
        return f"{run_the_truss(commands, directory)}; {tests.splitlines()[-1]}"
    commands = install(home, build_wheel(directory) if name == "wheel" else f"git+{ROOT.as_uri()}")
    refused = run(commands / "jaxrel", "run", "cubic", "--plot", "a.png", cwd=home, check=False)
    if "'plot' extra" not in refused.stderr:
        sys.exit(f"the missing extra was not named: {refused.stderr}")
    return run_the_truss(commands, directory)


if __name__ == "__main__":
    names = sys.argv[1:] or CHECKS[:2]
    if set(names) - set(CHECKS):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        ENVIRONMENT.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(temporary, "cache")))
        for name in names:
            print(f"{name}: {check(name, Path(temporary))}", flush=True)
