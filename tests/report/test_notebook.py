import sys

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

SETUP = """
import sys, oprisk
from oprisk import plots
model = oprisk.paper.model()
"""
PICTURES = [
    ("plots.network(model)", 1),
    ("ax = plots.network(model)\nplots.calendar(model);", 2),
    ("ax.set_title('Changed later')", 0),
    ("ax.figure", 1),
    ("plots.network(model).figure", 1),
    ("try: plots.calendar(model, pattern='none')\nexcept oprisk.InputError: pass", 0),
    ("page = oprisk.run(model, 5, 0.9, 100, 1, forecast=False).to_html()", 0),
    ("assert 'matplotlib.pyplot' not in sys.modules\nimport matplotlib.pyplot as plt", 0),
    ("plots.network(model, plt.subplots()[1])", 1),
    ("plots.network(model)\nplt.show()", 1),
    ("display(plots.network(model).figure)", 1),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Proactor event loop")  # zmq, on Windows
def test_each_plot_appears_once_in_a_real_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    sources = [f"import sys; sys.path[:] = {sys.path!r}{SETUP}", *(source for source, _ in PICTURES)]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    nbclient.NotebookClient(notebook, timeout=120).execute()
    shown = [sum("image/png" in out.get("data", ()) for out in cell.outputs) for cell in notebook.cells[1:]]
    assert list(zip(sources[1:], shown, strict=True)) == PICTURES
