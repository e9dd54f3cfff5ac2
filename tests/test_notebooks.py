"""The notebooks install and run on what Colab has."""

import ast
import importlib.metadata
import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest

from tests import colab, colab_stand_in
from tests.helpers import ROOT

NOTEBOOKS = {path.stem: path for path in sorted((ROOT / "colab").glob("*.ipynb"))}
LAST_WORDS = {
    "fader_rave": "Your controls: timbre, loudness, centroid",
    "harmonic": "Wrote tune.wav",
    "icgan": "Your classes: class.",
    "inverting": "The place on the pad: x = 0.",
    "pcinr": "The first second of yours",
    "sound_model": "Your controls: x, y, pitch",
    "tone_transfer": "checked against JAX",
    "your_own_model": "exported/pluck.onnx",
}
CONFLICT = "ERROR: ResolutionImpossible"


def cells(name):
    return json.loads(NOTEBOOKS[name].read_bytes())["cells"]


def cell_with(words, name="pcinr"):
    (source,) = (text for cell in cells(name) if words in (text := "".join(cell["source"])))
    return source


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_without_outputs(name):
    assert not any(cell.get("outputs") for cell in cells(name))


def code(name):
    return ["".join(cell["source"]) for cell in cells(name) if cell["cell_type"] == "code"]


@pytest.mark.parametrize(("name", "setup_cells"), [("your_own_model", 3), ("inverting", 4)])
def test_the_notebook_of_a_page_has_its_code(name, setup_cells):
    page = (ROOT / f"docs/{name.replace('_', '-')}.md").read_text(encoding="utf-8")
    assert code(name)[setup_cells:-1] == re.findall(r"```python\n(.*?)\n```", page, re.S)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_imports_public_names_only(name):
    statements = re.findall(r"^ *(from neurosynth_jax.*)", "\n".join(code(name)), re.M)
    for statement in ast.parse("\n".join(statements)).body:
        public = importlib.import_module(statement.module).__all__
        assert {alias.name for alias in statement.names} <= set(public)


def test_the_install_cells_differ_only_in_their_extras():
    sources = (cell_with("def pip_install", name) for name in NOTEBOOKS)
    assert len({re.sub(r"neurosynth-jax\[.*?\]", "neurosynth-jax", s) for s in sources}) == 1


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Runs the install cell on a pip that gives `complaints` in turn. An empty one is success."""
    monkeypatch.chdir(tmp_path)
    shell, calls = mock.Mock(), []
    monkeypatch.setitem(sys.modules, "google.colab", colab_stand_in)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))

    def run(*complaints, plugin="unused"):
        def pip(command, **_):
            complaint = complaints[len(calls)]
            calls.append(command)
            return subprocess.CompletedProcess(command, int(bool(complaint)), "", complaint)

        owners = {name: [name] for name in ("jax", "jaxlib", "numpy")} | {plugin: ["tqdm"]}
        with (
            mock.patch.object(subprocess, "run", pip),
            mock.patch.object(importlib.util, "find_spec", lambda _: None),
            mock.patch.object(importlib.metadata, "packages_distributions", lambda: owners),
        ):
            exec(cell_with("def pip_install"), {"REPOSITORY": "file:///repository"})

    return SimpleNamespace(run=run, calls=calls, restart=shell.kernel.do_shutdown)


def test_installing_pins_jax_and_what_is_imported_and_needs_no_restart(install):
    install.run("")
    (command,) = install.calls
    pins = dict(
        pin.split("==") for pin in Path(command[command.index("-c") + 1]).read_text().split()
    )
    assert pins.keys() == {"jax", "jaxlib", "numpy"} and pins["numpy"] == np.__version__
    install.restart.assert_not_called()


@pytest.mark.parametrize(
    ("plugin", "wanted"),
    [("libtpu", "jax[tpu]"), ("jax_cuda12_plugin", "jax[cuda12]"), ("unused", "jax")],
)
def test_versions_out_of_range_get_the_matching_jax_and_a_restart(install, plugin, wanted):
    with pytest.raises(SystemExit, match="restarts"):
        install.run(CONFLICT, "", plugin=plugin)
    assert install.calls[1][-1] == wanted and "-c" not in install.calls[1]
    install.restart.assert_called_once_with(restart=True)


@pytest.mark.parametrize("complaints", [["no network"], [CONFLICT, "no network"]])
def test_a_failed_install_stops_the_notebook(install, complaints):
    with pytest.raises(RuntimeError, match="no network"):
        install.run(*complaints)
    install.restart.assert_not_called()


@pytest.mark.parametrize("name", NOTEBOOKS)
@pytest.mark.parametrize("found", ["[CpuDevice(id=0)]", "[TpuDevice(id=0)]", "[CudaDevice(id=0)]"])
def test_a_notebook_names_its_devices_and_warns_of_the_cpu(name, found, capsys):
    names = {"subprocess": subprocess, "sys": sys, "PRESET": ""}
    with (
        mock.patch.object(jax, "devices", return_value=found) as in_the_kernel,
        mock.patch.object(subprocess, "check_output", return_value=found),
    ):
        exec(cell_with('"Devices:"', name), names)
    out, err = capsys.readouterr()
    assert found in out and ("Warning" in err) == ("Cpu" in found)
    trains_in_another_process = "experiments." in json.dumps(cells(name))
    assert not (in_the_kernel.called and trains_in_another_process)  # It would hold the TPU.
    if name in ("tone_transfer", "fader_rave", "icgan", "sound_model"):  # Each trains one preset.
        assert names["PRESET"] == ("quick" if "Cpu" in found else "accelerator")


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return colab.build_wheel(tmp_path_factory.mktemp("wheel"))


@pytest.mark.extra
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "pcinr" else pytest.mark.slow) for n in NOTEBOOKS]
)
def test_a_notebook_installs_and_runs_on_colab_s_versions(
    name, wheel, runtime, tmp_path, monkeypatch
):
    import nbclient
    import nbformat

    # libtpu would look for a cloud's metadata server.
    versions = {package: v for package, v in colab.RUNTIMES["tpu"].items() if package != "libtpu"}
    python = colab.build_environment(tmp_path / "colab", versions)
    before = colab.installed(python)
    for variable in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "XLA_FLAGS", "MPLBACKEND"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "colab"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("COLAB_UPLOAD", str(wheel))
    monkeypatch.setenv("PIP_COMPILE", "0")  # Most modules are never imported.
    monkeypatch.setenv("NEUROSYNTH_PRESET", "test")
    content = tmp_path / "content"
    content.mkdir()
    notebook = nbformat.read(NOTEBOOKS[name], as_version=4)
    for cell in notebook.cells:
        cell.source = cell.source.replace('"/content/', f'"{content}/')
    try:
        with runtime():
            nbclient.execute(notebook, cwd=str(content), kernel_name="colab", timeout=900)
    finally:
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")  # To look at after a failure.

    after = colab.installed(python)
    assert "neurosynth-jax" in after.keys() - before.keys()
    assert {package: after.get(package) for package in before} == before
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    shown = json.dumps(outputs)
    assert "<audio" in shown and LAST_WORDS[name] in shown
    assert "Devices: [CpuDevice" in shown and "fell back to the CPU" in shown
