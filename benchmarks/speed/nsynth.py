"""How preparing NSynth and training from a stream grow with ten times the notes."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

_FEW, _MANY = 1000, 10_000
_PREPARE = """
import sys, time
import neurosynth_jax.datasets.nsynth.builder, neurosynth_jax.datasets.nsynth.prepared
from neurosynth_jax.datasets.sounds import open_source
start = time.perf_counter()
notes = len(open_source(sys.argv[1]).clips)
print([notes, time.perf_counter() - start])
"""
# One epoch of the larger set, so that every note has passed through.
_TRAIN = """
import resource, sys
from benchmarks.harness import trainer_of
from neurosynth_jax.training import configs
config = configs.load_config("diverse:test", {
    "data.source": sys.argv[1], "data.count": 0, "data.memory_mb": 0,
    "train.batch_size": 100, "train.steps": 100,
})
trainer = trainer_of(config)
for *_, measured in trainer.steps():
    float(measured["loss"])
unit = 1 if sys.platform == "darwin" else 1024
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
print([len(trainer.system.sounds.clips), megabytes])
"""


def _write_archive(path: Path, notes: int) -> None:
    """Noise for a second, then silence, under NSynth's names."""
    rng = np.random.default_rng(0)
    with tarfile.open(path, "w:gz", compresslevel=1) as archive:
        for index in range(notes):
            wave = io.BytesIO()
            audio = np.pad(rng.integers(-8000, 8000, 16_000, np.int16), (0, 48_000))
            soundfile.write(wave, audio, 16_000, format="WAV")
            name = f"keyboard_acoustic_{index // 50:03}-{30 + index % 50:03}-100"
            member = tarfile.TarInfo(f"nsynth-train/audio/{name}.wav")
            member.size = wave.getbuffer().nbytes
            archive.addfile(member, io.BytesIO(wave.getvalue()))


def _measure(script: str, archive: Path, notes: int) -> float:
    env = os.environ | {"NEUROSYNTH_CACHE": str(archive.parent)}
    output = subprocess.check_output([sys.executable, "-c", script, archive], env=env, text=True)
    seen, value = json.loads(output.splitlines()[-1])
    if seen != notes:
        raise SystemExit(f"{seen} of {notes} notes were read")
    return value


def run() -> dict[str, Any]:
    seconds, megabytes = {}, {}
    for notes in (_FEW, _MANY):
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder, "nsynth.tar.gz")
            _write_archive(archive, notes)
            seconds[notes] = _measure(_PREPARE, archive, notes)
            megabytes[notes] = _measure(_TRAIN, archive, notes)
        print(f"{notes} notes: prepare {seconds[notes]:.1f} s, train {megabytes[notes]:.0f} MB")
    growth = {"prepare_time": seconds, "training_memory": megabytes}
    return {"ratios": {name: values[_MANY] / values[_FEW] for name, values in growth.items()}}
