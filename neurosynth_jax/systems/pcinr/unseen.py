"""Held-out notes, inverted by a run's network and by the shipped framed PCINR."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurosynth_jax.datasets import selection
from neurosynth_jax.datasets.soundfont import open_soundfont
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.errors import AudioWarning
from neurosynth_jax.evaluation import plots, report
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io.audio import peak, write_audio
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems import load

_FAMILIES = ("keyboard", "mallet", "guitar")
_METRICS = ("snr_db", "lsd_db")
_TITLES = {"network": "this network", "sounds": "the shipped model sounds"}
_TO_TRAIN = "python -m experiments.pcinr --config=configs/diverse.py:framed --data=FOLDER"
Results = Mapping[str, suite.Scores]


class Notes(NamedTuple):
    """The held-out notes by name, and what `sounds` is making of them."""

    originals: dict[str, np.ndarray]
    by_sounds: Future[list[np.ndarray]]


def begin(learned: Sounds, count: int) -> Notes:
    """Chooses the notes, and has `sounds` invert them in the background while the run trains."""
    rate, pool = learned.sample_rate, ThreadPoolExecutor(1)
    notes = dict(itertools.islice(_notes(learned), count))
    by_sounds = pool.submit(lambda: _invert(load(shipped()["sounds"]), [*notes.values()], rate))
    pool.shutdown(wait=False)
    return Notes(notes, by_sounds)


def _notes(learned: Sounds) -> Iterator[tuple[str, np.ndarray]]:
    """Built-in notes, which `sounds` never saw either, without those that the run learns."""
    source, rate, names = open_soundfont(), learned.sample_rate, set(learned.names)
    clips = [
        clip
        for clip in source.clips
        if clip.name not in names
        and selection.matches(clip, families=_FAMILIES, min_pitch=36, max_pitch=84)
    ]
    for clip in selection.balanced_order(clips, seed=1):
        try:
            yield clip.name, source.read(clip, rate, min(len(learned.audio[0]) / rate, 1))
        except UnreadableAudio:
            continue


def _invert(model: Instrument, notes: list[np.ndarray], rate: int) -> list[np.ndarray]:
    own = model.sample_rate
    codes = list(model.encode_many(resample(x, from_rate=rate, to_rate=own) for x in notes))
    rendered = (resample(model.render(code), from_rate=own, to_rate=rate) for code in codes)
    return [fit_length(audio, len(note)) for audio, note in zip(rendered, notes, strict=True)]


def compare(instrument: Instrument, held_out: Notes, workdir: Path) -> tuple[Results, str]:
    """Writes audio/unseen, and returns each model's scores and a section of the report."""
    notes, rate = held_out.originals, instrument.sample_rate
    if not notes:
        return {}, ""
    originals = [*notes.values()]
    with warnings.catch_warnings(action="ignore", category=AudioWarning):  # The scores say it.
        inverted = {"network": _invert(instrument, originals, rate)}
    inverted["sounds"] = held_out.by_sounds.result()
    results = {
        name: suite.summarize(
            [
                suite.compare(*pair, sample_rate=rate, names=_METRICS)
                for pair in zip(originals, estimates, strict=True)
            ]
        )
        for name, estimates in inverted.items()
    }
    parts = [
        f"<p>These {len(notes)} built-in notes are new to both models. This network has one code "
        "for a whole sound. The shipped <code>sounds</code> is a framed PCINR, whose "
        f"code is local in time. To train your own: <code>{escape(_TO_TRAIN)}</code></p>",
        report.table(
            {_TITLES[name]: scores for name, scores in results.items()},
            {name: suite.METRICS[name].title for name in _METRICS},
        ),
    ]
    for index, (note, original) in enumerate(notes.items()):
        versions = {"original": original} | {name: x[index] for name, x in inverted.items()}
        highest = max(1.0, *map(peak, versions.values()))
        parts.append(f"<h3>{escape(note)}</h3>")
        if not index:
            for name, title in _TITLES.items():
                picture = plots.comparison(original, versions[name], sample_rate=rate)
                parts += [f"<p>By {title}:</p>", report.image(picture, f"{note} by {title}")]
        parts.append('<div class="players">')
        for name, audio in versions.items():
            path = workdir / "audio" / "unseen" / name / f"{note}.wav"
            write_audio(path, audio / highest, sample_rate=rate)
            parts.append(report.player(_TITLES.get(name, name).capitalize(), audio / highest, rate))
        parts.append("</div>")
    return results, "".join(parts)


def summary(results: Results) -> str:
    lines = [
        f"Unseen notes, inverted by {_TITLES[name]}: "
        f"SNR {x['snr_db']:.1f} dB, LSD {x['lsd_db']:.1f} dB"
        for name, x in results.items()
    ]
    return "\n".join([*lines, f"To train a model like sounds: {_TO_TRAIN}"])
