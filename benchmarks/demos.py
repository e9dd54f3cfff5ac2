"""Renders docs/demos: a few seconds of each shipped instrument, from no recording at all."""

from pathlib import Path
from typing import Any

import numpy as np

import neurosynth_jax as ns
from neurosynth_jax.dsp.resampling import join_blocks, resample
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.playback import play_blocks
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io.controllers import Controllers
from neurosynth_jax.io.midi import Note, Tune
from neurosynth_jax.web import examples

_FOLDER = Path(__file__).parents[1] / "docs/demos"
_SECONDS, _RATE, _PEAK = 5.0, 48_000, 0.7


def _tune(instrument: ns.Instrument) -> np.ndarray:
    """The opening of Greensleeves, a traditional tune, in the middle of the instrument's range."""
    controllers, notes, now = Controllers([]), [], 0.0
    shift = round(np.mean(instrument.controls["pitch"].trained or 60)) - 60
    for key, seconds in examples.GREENSLEEVES:
        if key:
            notes.append(
                Note(now, now + seconds + 0.02, key + shift, 90, controllers.heard_by(0, 0))
            )
        now += seconds
    tune = Tune(notes, controllers.curves())
    tune = tune if "gate" in instrument.controls else tune.legato()
    edits = Edits(instrument, {}, {}, {})
    return join_blocks(play_blocks(instrument, tune, like={}, edits=edits, seed=0))


def _hits(rate: int) -> np.ndarray:
    """A bar of decaying sines and noise, for an encoder to take as drums."""
    rng, seconds = np.random.default_rng(0), np.arange(rate // 4) / rate
    hits = [
        level
        * np.exp(-25 * seconds)
        * (np.sin(2 * np.pi * hz * seconds) + rng.normal(0, hz / 2000, len(seconds)))
        for hz, level in [(110, 0.5), (600, 0.15), (300, 0.3), (600, 0.15)] * 4
    ]
    return np.concatenate(hits).astype(np.float32)


def _demo(instrument: ns.Instrument) -> np.ndarray:
    declared, rate = instrument.controls, instrument.sample_rate
    if "pitch" in declared:
        return _tune(instrument)
    if "x" in declared:
        corners = np.linspace(0, 4, instrument.frames_in(_SECONDS))
        path = {"x": (0, 1, 1, 0, 0), "y": (0, 0, 1, 1, 0)}
        return instrument.render({k: np.interp(corners, range(5), x) for k, x in path.items()})
    if classes := [name for name, control in declared.items() if control.group]:
        takes = (
            instrument.render({name: 1}, seconds=0.5, seed=seed)
            for seed, name in enumerate(classes)
        )
        return np.concatenate(list(takes))
    sung = resample(
        examples.example_clips()["Singing"], from_rate=examples.SAMPLE_RATE, to_rate=rate
    )
    return instrument.render(instrument.encode(_hits(rate) if "centroid" in declared else sung))


def run_demos() -> dict[str, Any]:
    for name in shipped():
        instrument = ns.load(name)
        audio = resample(_demo(instrument), from_rate=instrument.sample_rate, to_rate=_RATE)
        ns.write_audio(
            _FOLDER / f"{name}.mp3", _PEAK * audio / np.abs(audio).max(), sample_rate=_RATE
        )
    return {"megabytes": sum(path.stat().st_size for path in _FOLDER.iterdir()) / 1e6}
