from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).parents[1] / "examples" / "surfnet.ipynb"


def test_the_example_runs_from_a_network_to_a_figure(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    for name in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert (kinds.count("image/png"), kinds.count("text/html")) == (4, 2)
    assert "Warning" not in "".join(output.get("text", "") for output in outputs)
    figure = (tmp_path / "outputs/surfnet.pdf").read_bytes()
    assert b"/CIDFontType2" in figure and b"/Type3" not in figure
