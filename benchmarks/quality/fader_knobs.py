"""Measures of Fader-RAVE's knobs and latent, and what needs no training."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen
import jax
import librosa
import numpy as np
import optax
from scipy import interpolate, spatial, stats

import neurosynth_jax as ns
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.fader_rave import attributes, evaluate, model
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument

Sounds = Sequence[np.ndarray]
_TURNS = 4
_TILTS_DB = np.linspace(-18, 18, 13)  # For each octave.
_CONTEXT, _PROBE_WIDTH, _PROBE_STEPS = 3, 128, 1500
_SOUNDING_DB = 40


def by_librosa(instrument: FaderRaveInstrument, audio: np.ndarray) -> dict[str, np.ndarray]:
    """Each attribute over the knob's own window; by our functions only where librosa has none."""
    hop, size = instrument.hop, instrument.settings.window
    y = fit_length(audio, -(-len(audio) // hop) * hop)
    given: Any = {
        "S": np.abs(librosa.stft(y, n_fft=size, hop_length=hop)),
        "sr": instrument.sample_rate,
    }
    return dict(evaluate.own_measure(instrument)(audio)) | {
        "loudness": 20
        * np.log10(librosa.feature.rms(y=y, frame_length=size, hop_length=hop)[0] + 1e-9),
        "centroid": librosa.feature.spectral_centroid(**given)[0],
        "bandwidth": librosa.feature.spectral_bandwidth(**given)[0],
    }


def control(
    instrument: FaderRaveInstrument,
    sounds: Sounds,
    choose: Callable[..., Any],
    *,
    coupled: bool = False,
) -> dict[str, Any]:
    swaps = evaluate.draw_swaps(instrument, sounds, choose, turns=_TURNS)
    swaps = [dataclasses.replace(swap, coupled=coupled) for swap in swaps]
    return evaluate.control(instrument, swaps, functools.partial(by_librosa, instrument))


def untrained(instrument: FaderRaveInstrument) -> FaderRaveInstrument:
    initialize = functools.partial(model.initial_weights, instrument.settings)
    weights = draw_weights(initialize, np.random.default_rng(0))
    return dataclasses.replace(instrument, weights=instrument.weights | weights)


def _tilted(instrument: FaderRaveInstrument, audio: np.ndarray, slopes_db: Any) -> np.ndarray:
    """The audio with a slope in dB an octave, for all frames or for each, at the level it had."""
    options: Any = {"n_fft": instrument.settings.window, "hop_length": instrument.hop}
    spectrum = librosa.stft(audio, **options)
    octaves = np.log2(np.arange(len(spectrum)).clip(1))
    shaped = spectrum * 10 ** (np.outer(octaves - 4, slopes_db)[:, : spectrum.shape[1]] / 20)
    shaped *= np.linalg.norm(spectrum, axis=0) / (np.linalg.norm(shaped, axis=0) + 1e-20)
    return librosa.istft(shaped, length=len(audio), **options).astype(np.float32)


def by_tilt(instrument: FaderRaveInstrument, sounds: Sounds, name: str) -> float:
    """Spearman's correlation when a search tilts each frame of the recording until it fits."""
    measure, found = evaluate.own_measure(instrument), []
    fine = np.linspace(_TILTS_DB[0], _TILTS_DB[-1], 50 * len(_TILTS_DB))

    @functools.lru_cache(maxsize=1)
    def tried(index: int) -> np.ndarray:
        rows = [measure(_tilted(instrument, sounds[index], x))[name] for x in _TILTS_DB]
        return interpolate.PchipInterpolator(_TILTS_DB, rows)(fine)

    for swap in evaluate.draw_swaps(instrument, sounds, evaluate.any_of([name], 1), turns=_TURNS):
        index = next(i for i, audio in enumerate(sounds) if audio is swap.original)
        slopes = fine[np.abs(tried(index) - swap.wanted[name][None]).argmin(axis=0)]
        heard = by_librosa(instrument, _tilted(instrument, swap.original, slopes))[name]
        wanted, heard = swap.wanted[name][swap.counts], heard[swap.counts]
        if np.ptp(wanted):
            found.append(stats.spearmanr(wanted, heard).statistic if np.ptp(heard) else 0.0)
    return float(np.mean(found))


def _knobs(instrument: FaderRaveInstrument, controls: Any) -> np.ndarray:
    """[frames, attributes], scaled so that the training data spans −1 to 1."""
    statistics = jax.device_get(instrument.weights["statistics"])
    scaled = attributes.scaled(instrument.settings, statistics, controls)
    return np.stack(list(scaled.values()), axis=1)


def _frames(instrument: FaderRaveInstrument, sounds: Sounds) -> tuple[np.ndarray, np.ndarray]:
    """Of each frame that sounds: the latents around it, and its knobs."""
    latents, knobs = [], []
    for controls in instrument.encode_many(sounds):
        counts = controls["loudness"] > controls["loudness"].max() - _SOUNDING_DB
        padded = np.pad(controls["timbre"], ((_CONTEXT, _CONTEXT), (0, 0)), "edge")
        around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _CONTEXT + 1, axis=0)
        latents.append(around[counts].reshape(counts.sum(), -1))
        knobs.append(_knobs(instrument, controls)[counts])
    return np.concatenate(latents), np.concatenate(knobs)


def conflict(instrument: FaderRaveInstrument, train: Sounds, test: Sounds, name: str) -> Any:
    """The share of swapped frames whose knobs, loudness aside, lie far from all of the data's.

    Far is farther from the nearest training frame than 99% of the test sounds' own frames are.
    """
    tree = spatial.KDTree(_frames(instrument, train)[1][:, 1:])
    far = np.percentile(tree.query(_frames(instrument, test)[1][:, 1:])[0], 99)
    swaps = evaluate.draw_swaps(instrument, test, evaluate.any_of([name], 1), turns=_TURNS)
    found = {}
    for row, join in (("alone", dict.__or__), ("following", instrument.couple)):
        asked = [_knobs(instrument, join(x.own, x.wanted))[x.counts, 1:] for x in swaps]
        found[row] = float(np.mean(tree.query(np.concatenate(asked))[0] > far))
    return found


def probe(instrument: FaderRaveInstrument, train: Sounds, test: Sounds) -> dict[str, float]:
    """The share of each attribute's variance on `test` that a fresh MLP reads from the latent."""
    (x, y), (held_x, held_y) = (_frames(instrument, sounds) for sounds in (train, test))
    x, held_x = ((rows - x.mean(axis=0)) / x.std(axis=0) for rows in (x, held_x))
    dense = functools.partial(flax.linen.Dense, _PROBE_WIDTH)
    relu = flax.linen.relu
    network = flax.linen.Sequential([dense(), relu, dense(), relu, flax.linen.Dense(y.shape[1])])

    def loss(params: Any, example: Any, _: jax.Array) -> Any:
        return ((network.apply(params, example[0]) - example[1]) ** 2).mean()

    optimizer = optax.adam(optax.cosine_decay_schedule(3e-3, _PROBE_STEPS))
    params = network.init(jax.random.key(0), x[0])
    params = ns.fit(loss, params, (x, y), optimizer=optimizer, steps=_PROBE_STEPS, batch_size=256)
    unexplained = np.mean((network.apply(params, held_x) - held_y) ** 2, axis=0) / held_y.var(
        axis=0
    )
    return dict(zip(instrument.settings.attributes, (1 - unexplained).tolist(), strict=True))
