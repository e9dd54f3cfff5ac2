"""How long whole commands take: with an empty cache, and again with their compilations kept."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import mido
import numpy as np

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
    return kept | {"NEUROSYNTH_CACHE": str(cache), "PYTHONPATH": str(Path(__file__).parents[2])}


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


def add_arguments(parser: Any) -> None:
    parser.add_argument("--serve", action="store_true", help="time serve, not the others")


def run(serve: bool = False) -> dict[str, Any]:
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
