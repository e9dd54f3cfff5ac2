"""The files of a site that works on any static host, under any path."""

import hashlib
import io
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jax
import numpy as np
import soundfile

from neurosynth_jax.analysis.melody import read_melody
from neurosynth_jax.dsp.convolution import stock_response
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.export import bundle
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import NoteEncoding
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.io.audio import peak
from neurosynth_jax.precision import in_32_bits
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.web import examples
from neurosynth_jax.web.runtime import runtime_files

INDEX = "site.json"
JOBS = "jobs.json"  # The paths to which a recording can be posted. A static host has none.
_REVERB_RATE = 32_000
_CURVE_HOP = 256


@in_32_bits
def build_site(
    instruments: Mapping[str, Instrument],
    presets: Mapping[str, Mapping[str, Controls]] | None = None,
) -> dict[str, bytes]:
    """Paths within the site, and their contents. Both arguments are keyed by the names to show."""
    files = {f"runtime/{name}": content for name, content in runtime_files().items()}
    for file in resources.files(__package__).joinpath("static").iterdir():
        if file.name.endswith((".html", ".css", ".js", ".svg")):
            files[file.name] = file.read_bytes()
    files[JOBS] = b"[]"
    echoes = np.asarray(stock_response(sample_rate=_REVERB_RATE))
    files["reverb.wav"] = _wave(echoes / peak(echoes), _REVERB_RATE)

    listens = any("listen" in instrument.abilities for instrument in instruments.values())
    clips = examples.example_clips() if listens else {}
    shown: list[dict[str, Any]] = []
    for number, (title, audio) in enumerate(clips.items()):
        files[f"examples/{number}.wav"] = _wave(audio, examples.SAMPLE_RATE)
        melody = read_melody(audio, sample_rate=examples.SAMPLE_RATE, hop=_CURVE_HOP, tracker="yin")
        curve = np.where(melody.in_note, melody.pitch.astype(float).round(2), 0).tolist()
        shown.append({"name": title, "audio": f"examples/{number}.wav", "pitch": curve})

    listed = []
    named = progress_bar(instruments.items(), desc="Exporting", unit="instrument")
    for index, (name, instrument) in enumerate(named):
        # Numbered, as a name may not suit a URL; and hashed, so that no cache mixes two exports.
        added = (presets or {}).get(name, {})
        stem = f"{index}-{_digest(instrument, [*added, *instrument.presets])}"
        exported = bundle.export(instrument, name, stem=stem, presets=added)
        files |= {f"models/{file}": content for file, content in exported.items()}
        transformed = []
        for number, audio in enumerate(clips.values() if "listen" in instrument.abilities else ()):
            result, semitones = _transform(instrument, audio)
            path = f"examples/{number}-{stem}.wav"
            files[path] = _wave(result, instrument.sample_rate)
            transformed.append({"audio": path, "semitones": semitones})
        entry = {"name": name, "description": f"models/{stem}.json", "examples": transformed}
        listed.append(entry | {"upload": upload_kind(instrument)})
    index_text = json.dumps({"instruments": listed, "examples": shown, "files": sorted(files)})
    return files | {INDEX: index_text.encode()}


def upload_kind(instrument: Instrument) -> str:
    """What only Python can encode for it: a "note", any "sound", or nothing."""
    in_browser = "listen" in instrument.abilities or getattr(instrument, "encoder", None)
    if in_browser or "encode" not in instrument.abilities:
        return ""
    return "note" if isinstance(instrument, NoteEncoding) else "sound"


def _digest(instrument: Instrument, presets: list[str]) -> str:
    digest = hashlib.sha256(f"{instrument.settings} {presets}".encode(errors="replace"))
    for leaf in jax.tree.leaves(instrument.weights):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:8]


def _transform(instrument: Instrument, audio: np.ndarray) -> tuple[np.ndarray, int]:
    audio = resample(audio, from_rate=examples.SAMPLE_RATE, to_rate=instrument.sample_rate)
    encoded = instrument.encode(audio)
    controls, _ = instrument.adapt(encoded, audio)
    result = instrument.render(controls, seconds=len(audio) / instrument.sample_rate)
    return result, round(float(np.median(controls["pitch"] - encoded["pitch"])))


def _wave(audio: np.ndarray, sample_rate: int) -> bytes:
    file = io.BytesIO()
    soundfile.write(file, audio / max(peak(audio), 1), sample_rate, "PCM_16", format="WAV")
    return file.getvalue()
