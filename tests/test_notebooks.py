"""The notebooks run."""

import json

import pytest

from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "colab").glob("*.ipynb"))
LAST_WORDS = {
    "fader_rave": "Your controls: timbre, loudness, centroid",
    "harmonic": "Wrote tune.wav",
    "icgan": "Your classes: class.",
    "pcinr": "| silence |",
    "sound_model": "Your controls: x, y, pitch",
    "tone_transfer": "checked against JAX",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_bytes())["cells"])


@pytest.mark.extra
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_shows_players_and_plots(path, runtime, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("NEUROSYNTH_PRESET", "test")
    notebook = nbformat.read(path, as_version=4)
    with runtime():
        nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    nbformat.write(notebook, tmp_path / path.name)  # To look at after a failure.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    shown = json.dumps(outputs)
    assert "<audio" in shown and LAST_WORDS[path.stem] in shown
