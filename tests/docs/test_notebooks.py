"""The notebooks run, with short chains."""

import pytest

from tests.docs.notebooks import FOLDER, execute

SHORT = 'run |= {"draws": 40, "tune": 40, "chains": 2, "cores": 1}\n'
SHORT += 'run |= {"thin": 1} if "thin" in run else {}\n'
SHORT += 'run |= {"max_treedepth": 4} if "max_treedepth" in run else {}'


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.ipynb")), ids=lambda file: file.stem)
def test_a_notebook_runs(file):
    outputs = [output for cell in execute(file, SHORT).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
