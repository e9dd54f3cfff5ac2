"""The time and memory of whole commands."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import mido
import numpy as np
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.web import examples

_NEUROSYNTH = (sys.executable, "-m", "neurosynth_jax.cli")
_COMMANDS = {
    "resynth violin": "resynth violin sung.wav out.wav",
    "resynth violin_48k": "resynth violin_48k sung.wav out.wav",
    "play notes": "play notes tune.mid out.wav --like note.wav",
    "play notes_48k": "play notes_48k tune.mid out.wav --like note.wav",
}


# The main job with one step for each of its four previews, which leaves what surrounds its steps.
_AROUND_TRAINING = "experiments.pcinr --config.train.steps=4 --config.train.preview_every=1"
# As `make run` installs it: CDPAM is an extra, and takes a CPU over a second for each sound.
_WITHOUT_CDPAM = (
    "import runpy, sys; sys.modules['cdpam'] = None; del sys.argv[0]; "
    "runpy.run_module(sys.argv[0], run_name='__main__', alter_sys=True)"
)


def _write_inputs(folder: Path) -> None:
    rate, seconds = examples.SAMPLE_RATE, np.arange(examples.SAMPLE_RATE) / examples.SAMPLE_RATE
    sung = np.resize(examples.example_clips()["Singing"], 10 * rate)
    note = sum(
        np.exp(-k * seconds) * np.sin(2 * np.pi * 196 * k * seconds) / k for k in range(1, 20)
    )
    ns.write_audio(folder / "sung.wav", sung, sample_rate=rate)
    ns.write_audio(folder / "note.wav", 0.3 * note, sample_rate=rate)
    keys = [
        mido.Message("note_on", note=key, velocity=90 * (1 - up), time=480 * up)
        for key in (55, 59, 62, 67)
        for up in (0, 1)
    ]
    mido.MidiFile(tracks=[mido.MidiTrack(keys)]).save(folder / "tune.mid")


def _environment(cache: Path) -> dict[str, str]:
    """A user's: without the variables by which we tune JAX, or keep Python from caching."""
    ours = ("JAX_COMP", "JAX_PERS", "XLA_", "PYTHONDONTWRITEBYTECODE")
    kept = {k: x for k, x in os.environ.items() if not k.startswith(ours)}
    return kept | {"NEUROSYNTH_CACHE": str(cache), "PYTHONPATH": str(Path(__file__).parents[1])}


def _seconds(command: list[str], folder: Path, cache: Path) -> float:
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=_environment(cache), check=True, capture_output=True)
    return round(time.perf_counter() - start, 2)


def _seconds_to_serve(cache: Path) -> float:
    start, command = time.perf_counter(), [*_NEUROSYNTH, "serve", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, env=_environment(cache), stdout=subprocess.PIPE) as server:
        if not (server.stdout and server.stdout.readline()):
            raise SystemExit("serve did not start")
        server.kill()
    return round(time.perf_counter() - start, 2)


def add_commands_arguments(parser: Any) -> None:
    parser.add_argument("--serve", action="store_true", help="time serve, not the others")


def run_commands(serve: bool = False) -> dict[str, Any]:
    """How long whole commands take: with an empty cache, and again with their compilations kept."""
    times = {}
    with tempfile.TemporaryDirectory() as name:
        _write_inputs(folder := Path(name))
        # An installed package has its bytecode already.
        _seconds([*_NEUROSYNTH, *_COMMANDS["resynth violin"].split()], folder, folder / "first")
        if serve:
            times["serve"] = [_seconds_to_serve(folder / "cache") for _ in range(2)]
        for title, words in () if serve else _COMMANDS.items():
            command = [*_NEUROSYNTH, *words.split()]
            times[title] = [_seconds(command, folder, folder / title) for _ in range(2)]
        if not serve:
            job = [sys.executable, "-c", _WITHOUT_CDPAM, *_AROUND_TRAINING.split()]
            runs = ([*job, f"--workdir={name}"] for name in ("cold", "cached"))
            times["main job, without steps"] = [_seconds(x, folder, folder / "job") for x in runs]
    print(
        *(f"{title}: {cold} s cold, {cached} s cached" for title, (cold, cached) in times.items()),
        sep="\n",
    )
    return {"seconds": times}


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


def run_nsynth() -> dict[str, Any]:
    """How preparing NSynth and training from a stream grow with ten times the notes."""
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
