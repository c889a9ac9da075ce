"""The demo notebook, in a real kernel."""

import re

import pytest

from support import ENVIRONMENT, TESTS

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
pytest.importorskip("xarray")

SHOW_ALL_PROGRESS = "import dolfinx_tfpe.notebook\ndolfinx_tfpe.notebook.PROGRESS_SECONDS = 0"


class Client(nbclient.NotebookClient):
    """Keeps the lines of progress, which the notebook itself erases."""

    def process_message(self, message, *arguments):
        if message["msg_type"] == "update_display_data":
            self.progress.append(message["content"]["data"]["text/plain"])
        return super().process_message(message, *arguments)


@pytest.mark.slow
def test_the_tour():
    notebook = nbformat.read(TESTS.parent / "demos/tour.ipynb", as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHOW_ALL_PROGRESS))
    client = Client(notebook, timeout=240)
    client.progress = []
    client.execute(env=ENVIRONMENT)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    printed = "".join(output.get("text", "") for output in outputs)

    assert any("Run done at t = 1," in data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) == 2
    assert re.search(r"u = (\S+), exact \1\n", printed)
    alpha, error = map(float, re.search(r"alpha +(\S+) +(\S+)", printed).groups())
    assert abs(alpha - 0.6) < 3 * error < 0.01
    assert any(line.startswith("t = 0.1 of 1") for line in client.progress)
    assert any("run " in line for line in client.progress) and client.progress[-1] == ""
