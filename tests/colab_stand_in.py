"""The parts of `google.colab` that the notebooks use. Tests install it under that name."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace


def _upload():
    wheel = Path(shutil.copy(os.environ["COLAB_UPLOAD"], "."))
    return {wheel.name: wheel.read_bytes()}


def _download(path):
    print(f"Downloading {Path(path).stat().st_size} bytes")


def _mount(path):
    Path(path, "MyDrive").mkdir(parents=True, exist_ok=True)


files = SimpleNamespace(upload=_upload, download=_download)
drive = SimpleNamespace(mount=_mount)
output = SimpleNamespace()  # JAX imports it for its debugger.
