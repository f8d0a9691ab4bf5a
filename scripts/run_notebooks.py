"""Run the notebooks, each in an empty directory. With --save, keep their new output."""

import argparse
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(NOTEBOOKS.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.paths:
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as directory:
            NotebookClient(notebook, timeout=3600, record_timing=False).execute(cwd=directory)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        if not any("image/png" in output.get("data", {}) for output in outputs):
            parser.exit(1, f"{path.name} drew no picture\n")
        if warned := [output.text for output in outputs if "Warning" in output.get("text", "")]:
            parser.exit(1, f"{path.name} gave a warning: {warned[0]}\n")
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name} ran", flush=True)
