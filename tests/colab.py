"""A likeness of Colab: its Python, its versions and a kernel that has imported NumPy."""

import json
import os
import shutil
import ssl
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.utils import canonicalize_name

from tests.helpers import ROOT

_FACTS = tomllib.loads((ROOT / "tests/colab_runtimes.toml").read_text(encoding="utf-8"))
PYTHON = _FACTS["python"]
RUNTIMES = {
    runtime: {canonicalize_name(name): v for name, v in (_FACTS["all"] | _FACTS[runtime]).items()}
    for runtime in ("cpu", "gpu", "tpu")
}
_KERNEL = "import google.colab, numpy, ipykernel.kernelapp as app; app.launch_new_instance()"


def uv(*arguments):
    # Unlike pip, uv trusts only its own certificates unless it is told of the machine's.
    certificates = ssl.get_default_verify_paths().cafile
    env = os.environ | ({"SSL_CERT_FILE": certificates} if certificates else {})
    command = [sys.executable, "-m", "uv", "--no-python-downloads", *map(str, arguments)]
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def find_python():
    """Colab's version of Python, from the PATH or pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    for python in (shutil.which(f"python{PYTHON}"), *pyenv.glob(f"versions/{PYTHON}.*/bin/python")):
        # A pyenv shim is on the PATH even when it cannot run.
        if python and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    pytest.skip(f"Colab's Python {PYTHON} is neither on the PATH nor in pyenv")


def build_wheel(folder):
    """From a copy, so that no stale `build/` gets in, and the checkout stays clean."""
    source = folder / "source"
    for package in ("neurosynth_jax", "experiments", "configs"):
        shutil.copytree(ROOT / package, source / package)
    for path in filter(Path.is_file, ROOT.iterdir()):
        shutil.copy(path, source)
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, source)
    return next(folder.glob("*.whl"))


def build_environment(folder, versions):
    """Returns its interpreter. With `folder` on JUPYTER_PATH, it is the kernel named `colab`."""
    python = folder / "bin/python"
    uv("venv", "--python", find_python(), folder)
    uv("pip", "install", "--python", python, *(f"{name}=={v}" for name, v in versions.items()))
    google = folder / f"lib/python{PYTHON}/site-packages/google"
    shutil.copy(ROOT / "tests/colab_stand_in.py", google / "colab.py")
    kernel = folder / "kernels/colab/kernel.json"
    kernel.parent.mkdir(parents=True)
    argv = [str(python), "-c", _KERNEL, "-f", "{connection_file}"]
    kernel.write_text(json.dumps({"argv": argv, "display_name": "Colab", "language": "python"}))
    return python


def installed(python):
    packages = json.loads(uv("pip", "list", "--python", python, "--format", "json"))
    return {canonicalize_name(package["name"]): package["version"] for package in packages}
