"""Run the notebooks. With --save, store their new outputs."""

import argparse
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Of standard error keep scsel's warnings, without paths or progress bars."""
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                output.text = "".join(re.findall(r"ScselWarning: .*\n", output.text))
                if not output.text:
                    cell.outputs.remove(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true")
    save = parser.parse_args().save
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        with TemporaryDirectory() as folder:
            NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)
        if save:
            tidy(notebook)
            nbformat.write(notebook, path)
        print(f"ran {path.name}")
