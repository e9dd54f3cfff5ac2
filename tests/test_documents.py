"""The README's examples and the notebooks run."""

import json
import re
import shlex

import pytest
import soundfile

from tests.helpers import ROOT, note_off, note_on, tone, write, write_midi

NOTEBOOKS = sorted((ROOT / "colab").glob("*.ipynb"))
LAST_WORDS = {"pcinr": "| silence |", "harmonic": "Wrote tune.wav"}


@pytest.mark.extra
@pytest.mark.xdist_group("harmonic")
def test_the_readme_s_examples_run(neurosynth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("voice.wav", "my_note.wav"):
        write(tmp_path / name, tone(220, amplitude=0.2))
    write_midi(tmp_path, [note_on(0, 60), note_off(1, 60)])
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    commands = re.findall(r"^neurosynth (.*)", readme, re.M)
    assert [neurosynth(*shlex.split(c, comments=True))[0] for c in commands] == [0] * 7
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], {})
    for name in ("violin", "tune", "morph", "drum", "winds", "higher"):
        assert soundfile.read(f"{name}.wav")[0].std() > 0.01


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_bytes())["cells"])


@pytest.mark.extra
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_shows_players_and_plots(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("NEUROSYNTH_PRESET", "test")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    shown = json.dumps([cell.get("outputs") for cell in notebook.cells])
    assert "<audio" in shown and "image/png" in shown and LAST_WORDS[path.stem] in shown
