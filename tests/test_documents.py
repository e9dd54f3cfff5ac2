"""The README's examples and the notebooks run."""

import json
import re
import shlex
import shutil

import pytest

from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "colab").glob("*.ipynb"))


def test_the_readme_s_examples_run(neurosynth, run, tones, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, "runs/mine")
    (tmp_path / "my_sounds").mkdir()
    for name, source in (("a", "low"), ("b", "high")):
        shutil.copy(tones / f"{source}.wav", f"my_sounds/{name}.wav")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    commands = re.findall(r"^neurosynth (.*)", readme, re.M)
    assert [neurosynth(*shlex.split(c, comments=True))[0] for c in commands] == [0] * 4
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], {})
    assert {path.name for path in tmp_path.glob("*.wav")} == {"a.wav", "morph.wav", "edited.wav"}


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
    assert "<audio" in shown and "image/png" in shown and "| silence |" in shown
