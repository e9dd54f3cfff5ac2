"""The STFT, mel inversion, Griffin-Lim and PGHI."""

import functools
import heapq

import jax
import librosa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax import dsp
from neurosynth_jax.dsp import phase
from neurosynth_jax.dsp.mel import invert_mel, mel_filters
from neurosynth_jax.dsp.pghi import HANN_SPREAD, pghi, phase_steps
from tests.helpers import snr_db

SIZE, HOP = 1024, 160
SPREAD = HANN_SPREAD * SIZE**2


def magnitudes(audio):
    return np.abs(librosa.stft(audio, n_fft=SIZE, hop_length=HOP)).T


def sound(spectra):
    return librosa.istft(spectra.T, hop_length=HOP)


def convergence_db(wanted, audio):
    return -snr_db(wanted, magnitudes(audio))


def chirp(samples=8000):
    time = np.arange(samples)
    return np.sin(0.2 * time + 3e-5 * time**2) * np.hanning(samples)


@given(st.sampled_from([(128, 40), (256, 64)]), st.integers(0, 99))
def test_the_stft_is_librosa_s_and_has_an_exact_inverse(sizes, seed):
    (size, hop), rng = sizes, np.random.default_rng(seed)
    audio, center = rng.normal(size=20 * hop + 7).astype(np.float32), bool(seed % 2)
    options, inner = (
        {"size": size, "hop": hop, "center": center},
        slice(None if center else size, None if center else -size),
    )
    spectrum = dsp.stft(audio, **options)
    theirs = librosa.stft(audio, n_fft=size, hop_length=hop, center=center).T
    np.testing.assert_allclose(spectrum, theirs, atol=1e-4)
    again = dsp.istft(spectrum, length=len(audio), **options)
    np.testing.assert_allclose(again[inner], audio[inner], atol=1e-5)


def project(spectrum, size=SIZE):
    options = {"size": size, "hop": HOP, "center": False}
    return dsp.stft(
        dsp.istft(spectrum, length=(len(spectrum) - 1) * HOP + size, **options), **options
    )


def test_griffin_lim_converges_and_keeps_the_fixed_frames():
    wanted = abs(dsp.stft(np.float32(chirp()), size=512, hop=HOP, center=False))
    start = phase.with_magnitudes(np.random.default_rng(0).normal(size=(2, *wanted.shape)), wanted)
    errors, nearest = [], functools.partial(project, size=512)
    for iterations in (0, 2, 16):
        found = phase.refine_phases(start, wanted[2:], nearest, iterations=iterations)
        errors.append(-snr_db(wanted, abs(nearest(phase.as_complex(found)))))
    assert errors[2] < errors[1] - 4 < errors[0] - 8
    np.testing.assert_array_equal(found[:, :2], start[:, :2])


@given(st.integers(0, 99))
def test_an_inverted_mel_has_that_mel(seed):
    rng, filters = np.random.default_rng(seed), mel_filters(bands=64, size=512, sample_rate=16_000)
    truth, guess = np.float32(rng.rayleigh(size=(2, 5, 257)))
    mel = truth * np.geomspace(1, 10 ** rng.uniform(-3, 3), 257)[None] @ filters
    found = np.asarray(invert_mel(np.float32(mel), guess, filters))
    assert found.min() >= 0 and np.abs(20 * np.log10(found @ filters / mel)).mean() < 0.5


def by_heap(wanted):
    """As the paper gives it."""
    steps, phases = phase_steps(wanted, hop=HOP, spread=SPREAD), np.full(wanted.shape, np.nan)
    top = np.unravel_index(wanted.argmax(), wanted.shape)
    heap, phases[top] = [(0, top)], 0
    while heap:
        here = heapq.heappop(heap)[1]
        for axis, move in ((0, -1), (0, 1), (1, -1), (1, 1)):
            there = here[0] + move * (axis == 0), here[1] + move * (axis == 1)
            if 0 <= there[axis] < wanted.shape[axis] and np.isnan(phases[there]):
                phases[there] = phases[here] + move * (steps[axis][here] + steps[axis][there]) / 2
                heapq.heappush(heap, (-wanted[there], there))
    return phases


@pytest.mark.parametrize(("noise", "least_db"), [(0, 28), (1, 17)])
def test_the_tree_does_as_well_as_the_heap(noise, least_db):
    wanted = magnitudes(chirp() + np.random.default_rng(0).normal(0, noise, 8000))
    ours, theirs = (
        convergence_db(wanted, sound(wanted * np.exp(1j * phases)))
        for phases in (pghi(wanted, hop=HOP, spread=SPREAD), by_heap(wanted))
    )
    assert ours < min(theirs + 0.5, -least_db)


def test_a_block_goes_on_from_the_phases_of_the_last():
    wanted = magnitudes(chirp())
    first = pghi(wanted[:25], hop=HOP, spread=SPREAD)
    rest = pghi(wanted[24:], hop=HOP, spread=SPREAD, first_phases=first[-1])
    np.testing.assert_array_equal(rest[0], first[-1])
    assert convergence_db(wanted, sound(wanted * np.exp(1j * np.r_[first, rest[1:]]))) < -25


@given(st.integers(1, 6), st.sampled_from([0, 1e-30, 1, 1e20]), st.integers(0, 99))
def test_pghi_is_finite_for_any_magnitudes(frames, scale, seed):
    wanted = scale * np.random.default_rng(seed).integers(3, size=(frames, 9))
    assert np.isfinite(pghi(wanted, hop=4, spread=64)).all()


@functools.partial(jax.jit, static_argnums=1)
def griffin_lim(spectra, iterations):
    return phase.refine_phases(
        spectra, phase.magnitudes_of(spectra), project, iterations=iterations
    )


def refined(wanted, phases, iterations):
    spectra = np.float32([wanted * np.cos(phases), wanted * np.sin(phases)])
    real, imaginary = np.asarray(griffin_lim(spectra, iterations))
    return sound(real + 1j * imaginary)


# On textures PGHI alone loses: see docs/icgan.md.
@pytest.mark.extra
@pytest.mark.parametrize(
    ("pattern", "iterations"), [("nsynth/train/*-060-*", 0), ("environment/[fhrs]*/1-*-A.ogg", 8)]
)
def test_pghi_beats_librosa_s_griffin_lim(recordings, pattern, iterations):
    paths, found = sorted(recordings.glob(pattern)), []
    for path in paths[:: len(paths) // 12]:
        wanted = magnitudes(ns.read_audio(path, sample_rate=16_000)[:16_000])
        phases = pghi(wanted, hop=HOP, spread=SPREAD)
        theirs = librosa.griffinlim(wanted.T, hop_length=HOP, random_state=0)
        sounds = refined(wanted, phases, 0), refined(wanted, phases, iterations), theirs
        found.append([convergence_db(wanted, audio) for audio in sounds])
    alone, ours, theirs = np.mean(found, axis=0)
    print(f"{len(found)} sounds: PGHI {alone:.1f} dB, refined {ours:.1f}, Griffin-Lim {theirs:.1f}")
    assert ours < theirs
