"""Run notebooks. To store their outputs: ``python -m tests.docs.notebooks [FILE]``."""

import io
import sys
from base64 import b64decode, b64encode
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parents[2] / "notebooks"
# Figures at a modest resolution keep the stored files small.
KERNEL_OPTIONS = ["--InlineBackend.rc={'figure.dpi': 80}", "--matplotlib=inline"]


def execute(path, override=None):
    """The notebook with new outputs. ``override`` is code to run after its parameters."""
    notebook = nbformat.read(path, as_version=4)
    if override:
        tags = [cell.metadata.get("tags", []) for cell in notebook.cells]
        notebook.cells.insert(tags.index(["parameters"]) + 1, nbformat.v4.new_code_cell(override))
    NotebookClient(
        notebook,
        timeout=3600,
        kernel_name="python3",
        record_timing=False,
        extra_arguments=KERNEL_OPTIONS,
        resources={"metadata": {"path": FOLDER}},
    ).execute()
    return notebook


def with_small_figures(notebook):
    """A palette of 256 colours is enough for a plot, and takes a third of the room."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            image, file = Image.open(io.BytesIO(b64decode(output.data["image/png"]))), io.BytesIO()
            image.convert("RGB").quantize().save(file, "png", optimize=True)
            output.data["image/png"] = b64encode(file.getvalue()).decode()
    return notebook


if __name__ == "__main__":
    for file in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        nbformat.write(with_small_figures(execute(file)), file)
        print(file, flush=True)
