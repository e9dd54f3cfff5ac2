"""Installs the libtpu that JAX asks for: python -m benchmarks.speed.libtpu FOLDER

It gets a folder of its own, since JAX loads any libtpu that it can import.
"""

import importlib.metadata
import shutil
import subprocess
import sys
from pathlib import Path


def matching_requirement() -> str:
    """What `jax[tpu]` requires, such as `libtpu==0.0.23.*`."""
    listed = importlib.metadata.requires("jax") or []
    return next(line for line in listed if line.startswith("libtpu")).partition(";")[0].strip()


def install(folder: Path) -> None:
    wanted, stamp = matching_requirement(), folder / "requirements.txt"
    if stamp.exists():
        if stamp.read_text() == wanted:
            return
        shutil.rmtree(folder)
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--upgrade"]
    subprocess.run([*pip, "--target", str(folder), wanted], check=True)
    stamp.write_text(wanted)


if __name__ == "__main__":
    install(Path(sys.argv[1]))
