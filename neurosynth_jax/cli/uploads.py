"""What `serve` does with a recording that the page cannot encode by itself."""

import atexit
import json
import re
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Generator
from pathlib import Path

from neurosynth_jax.errors import AudioWarning, UserError
from neurosynth_jax.export import bundle
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.io.audio import read_start
from neurosynth_jax.systems import load
from neurosynth_jax.web.site import upload_kind

_COMMAND = (sys.executable, "-P", "-c", "from neurosynth_jax.cli.main import main; main()")
_POLL_SECONDS = 0.25
_NOTE_SECONDS = 0.05, 10  # The least, and the most that is read.
_one_note = threading.Lock()  # All threads share the record of warnings.


def encode(model: Path, sound: Path) -> Generator[int, None, bytes]:
    """Yields the percentage done. Returns a note's preset as JSON, or any other sound as a WAV."""
    instrument = load(model)
    if upload_kind(instrument) == "note":
        return _preset(instrument, sound)
    out, log = sound.with_name("out.wav"), sound.with_name("log")
    # In a process of its own, which can be ended when the visitor moves on.
    command = [*_COMMAND, "resynth", str(model), str(sound), str(out)]
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        atexit.register(process.kill)
        try:
            while process.poll() is None:
                yield int([0, *re.findall(rb"Encoding: +(\d+)%", log.read_bytes())][-1])
                time.sleep(_POLL_SECONDS)
        finally:
            process.kill()
            atexit.unregister(process.kill)
    if process.returncode:
        lines = log.read_text("utf-8", "replace").splitlines() or ["the command was ended"]
        raise UserError(lines[-1].removeprefix("error: "))
    return out.read_bytes()


def _preset(instrument: Instrument, sound: Path) -> bytes:
    with (
        _one_note,
        warnings.catch_warnings(record=True, action="always", category=AudioWarning) as caught,
    ):
        audio, seconds, _ = read_start(
            sound, sample_rate=instrument.sample_rate, seconds=_NOTE_SECONDS[1]
        )
        if seconds < _NOTE_SECONDS[0]:
            raise UserError("it is too short for a note: give a second or so")
        controls = instrument.encode(audio)
    answer = {
        "values": bundle.first_frame(instrument, controls),
        "key_gains": bundle.key_gains(instrument, controls),
        "doubts": [str(x.message).removeprefix(f"{sound}: ") for x in caught],
    }
    return json.dumps(answer).encode()
