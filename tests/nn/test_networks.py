"""What three shipped instruments owe to their networks: each claim fails with those zeroed."""

import dataclasses

import jax
import librosa
import numpy as np
import pytest
from scipy import signal, stats
from scipy.spatial import distance

import neurosynth_jax as ns
from benchmarks.icgan import log_centroid
from benchmarks.sound_model import breath_db, kurtosis
from neurosynth_jax.evaluation.judge import band_spectrum
from tests.helpers import hit, snr_db


def zeroed(instrument, *path):
    """With zeros for all weights under that path of names."""

    def zero(keys, x):
        return 0 * x if tuple(key.key for key in keys[: len(path)]) == path else x

    return dataclasses.replace(instrument, weights=jax.tree.map_with_path(zero, instrument.weights))


def fire_crackles_and_rain_does_not(pad):
    fire, rain = (pad.render({"x": x, "y": 0}, seconds=4) for x in (0, 1))
    return kurtosis(fire, 16_000) > 40 and kurtosis(rain, 16_000) < 8


def crickets_sing_above_the_helicopter(pad):
    spectra = (signal.welch(pad.render({"x": x, "y": 1}), 16_000) for x in (0, 1))
    low, high = (hz[power.argmax()] for hz, power in spectra)
    return low < 600 and 4000 < high < 5000


def the_breath_lies_well_under_the_tone(winds):
    return all(-55 < breath_db(winds, x, 70) < -20 for x in (0, 1))


def the_seed_moves_the_spectrum(steps):
    controls = {"class.snow": 1, "loudness": -25}
    spectra = [band_spectrum(steps.render(controls, seed=seed)) for seed in range(6)]
    return distance.pdist(spectra).mean() / 8 > 2  # In dB, over 64 bands.


def wood_is_darker_than_snow_under_a_long_loud_guide(steps):
    def centroid(name):
        takes = (steps.render({name: 1, "loudness": -15}, seed=seed) for seed in range(4))
        return np.mean(list(map(log_centroid, takes)))

    return centroid("class.snow") - centroid("class.wood") > np.log(1.3)


def the_centroid_follows_its_knob(drums):
    controls = drums.encode(hit())
    wanted = 3000 * 2 ** np.sin(np.arange(len(controls["centroid"])) / 5)
    audio = drums.render(drums.couple(controls, {"centroid": wanted}))
    found = librosa.feature.spectral_centroid(y=audio, sr=48_000, n_fft=1024, hop_length=256)[0]
    return stats.spearmanr(found[4:60], wanted[4:60]).statistic > 0.9


def a_ring_keeps_its_phase(drums):
    return snr_db(hit(), drums.render(drums.encode(hit()), seconds=0.4)) > 5


@pytest.mark.parametrize(
    ("name", "claim", "path"),
    [
        ("textures", fire_crackles_and_rain_does_not, ["gru0"]),
        ("textures", crickets_sing_above_the_helicopter, ["gru0"]),
        ("winds", the_breath_lies_well_under_the_tone, ["gru0"]),
        ("footsteps", the_seed_moves_the_spectrum, ["generator", "gamma"]),
        ("footsteps", wood_is_darker_than_snow_under_a_long_loud_guide, ["generator"]),
        ("drums", the_centroid_follows_its_knob, ["decoder", "equalizer"]),
        ("drums", a_ring_keeps_its_phase, ["encoder"]),
    ],
)
def test_a_claim_holds_and_fails_without_the_network(name, claim, path):
    instrument = ns.load(name)
    assert claim(instrument)
    assert not claim(zeroed(instrument, *path))
