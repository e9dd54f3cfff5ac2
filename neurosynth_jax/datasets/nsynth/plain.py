"""A release prepared without the nsynth extra: one file of samples, and one of names."""

import json
from pathlib import Path

import numpy as np

from neurosynth_jax.datasets.nsynth.release import SAMPLE_RATE, SAMPLES, read_notes
from neurosynth_jax.datasets.source import NSYNTH_CREDIT, Clip, Source, parse_note_name
from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import UserError
from neurosynth_jax.files import replacing, write_json


def _paths(stem: Path) -> tuple[Path, Path]:
    return Path(f"{stem}.plain-1.pcm"), Path(f"{stem}.plain-1.json")


def is_prepared(stem: Path) -> bool:
    return all(path.is_file() for path in _paths(stem))


def prepare(release: Path, stem: Path) -> None:
    """Writes two files whose names begin with `stem`."""
    (samples, index), names, skipped = _paths(stem), [], []
    with replacing(samples) as draft, draft.open("wb") as file:
        for name, audio in read_notes(release, lambda *why: skipped.append(why)):
            file.write(audio.astype("<i2").tobytes())
            names.append(name)
        if not names:
            raise UserError(f"{release} holds no NSynth notes: give a release, or a plain folder")
    write_json(index, {"names": names, "skipped": skipped})


def open_plain(stem: Path) -> Source:
    samples, index = _paths(stem)
    listing = json.loads(index.read_bytes())
    rows = {name: row for row, name in enumerate(listing["names"])}
    if samples.stat().st_size != 2 * SAMPLES * len(rows):
        raise UserError(f"{samples} is damaged: delete it, and it is prepared again")

    def read(clip: Clip, sample_rate: int, seconds: float | None) -> np.ndarray:
        stored = np.fromfile(samples, "<i2", SAMPLES, offset=2 * SAMPLES * rows[clip.name])
        audio = resample(stored / np.float32(2**15), from_rate=SAMPLE_RATE, to_rate=sample_rate)
        return audio[: None if seconds is None else round(seconds * sample_rate)]

    clips = [Clip(name, name, None, *parse_note_name(name)) for name in rows]
    return Source(f"NSynth from {samples}", clips, read, NSYNTH_CREDIT, listing["skipped"])
