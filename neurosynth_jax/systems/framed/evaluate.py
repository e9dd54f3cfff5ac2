"""Sounds through the code, beside codes of the same size that need no training."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.dsp.fourier import frame, overlap_add
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation, spaced
from neurosynth_jax.io.audio import peak
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.framed.instrument import FramedInstrument
from neurosynth_jax.training.store import Preview

_MDCT_HOPS = (256, 512, 1024)
_MOST_SCORED, _PREVIEWS = 64, 4
_ONSET_SHARE = 0.01  # Of a sound's peak.


def low_pass(audio: np.ndarray, numbers: int) -> np.ndarray:
    """From the lowest coefficients of the discrete cosine transform."""
    return fft.idct(fft.dct(audio)[:numbers], n=len(audio))


def largest_mdct(audio: np.ndarray, numbers: int) -> np.ndarray:
    """From the largest coefficients of the modified discrete cosine transform (MDCT).

    Each costs two numbers, its value and its place. A sound gets the frame size that suits it.
    """
    tries = (_largest_coefficients(audio, numbers // 2, hop) for hop in _MDCT_HOPS)
    return min(tries, key=lambda estimate: float(np.sum((estimate - audio) ** 2)))


def _largest_coefficients(audio: np.ndarray, count: int, hop: int) -> np.ndarray:
    basis = _mdct_basis(hop)
    padded = np.pad(audio, (hop, hop + -len(audio) % hop))
    coefficients = frame(padded, size=2 * hop, hop=hop) @ basis
    coefficients.flat[np.argsort(-abs(coefficients), axis=None)[count:]] = 0
    return overlap_add(coefficients @ basis.T, hop=hop)[hop : hop + len(audio)].astype(np.float32)


@functools.cache
def _mdct_basis(hop: int) -> np.ndarray:
    times = np.arange(2 * hop) + 0.5
    window = np.sin(np.pi / 2 * np.sin(np.pi * times / (2 * hop)) ** 2)  # Vorbis's.
    phases = np.pi / hop * np.outer(times + hop / 2, np.arange(hop) + 0.5)
    return (np.sqrt(2 / hop) * window[:, None] * np.cos(phases)).astype(np.float32)


def resynthesize(instrument: FramedInstrument, audio: np.ndarray) -> np.ndarray:
    """Through a code that is rounded to 16 bits."""
    code = {name: x.astype(np.float16) for name, x in instrument.encode(audio).items()}
    return instrument.render(code)[: len(audio)]


def _excerpts(sounds: Sounds, rows: Sequence[int], most: int) -> Iterator[tuple[str, np.ndarray]]:
    """A second from the onset of each sound."""
    for row in spaced(rows, most):
        sound = sounds.audio[row]
        onset = int(np.argmax(abs(sound) >= _ONSET_SHARE * peak(sound)))
        yield sounds.clips[row].name, sound[onset : onset + sounds.sample_rate]


def preview(instrument: FramedInstrument, sounds: Sounds, rows: Sequence[int]) -> Preview:
    originals = [audio for _, audio in _excerpts(sounds, rows, _PREVIEWS)]
    estimates = [resynthesize(instrument, original) for original in originals]
    scores = {
        "preview_snr_db": float(np.median(list(map(snr_db, originals, estimates)))),
        "preview_lsd_db": float(np.mean(list(map(lsd_db, originals, estimates)))),
    }
    return Preview({f"preview/{index}": audio for index, audio in enumerate(estimates)}, scores)


def evaluate(
    trained: FramedInstrument,
    untrained: FramedInstrument,
    sounds: Sounds,
    rows: Sequence[int],
    side: str,
) -> Evaluation:
    per_second = trained.settings.numbers_per_second

    def pairs() -> Iterator[Pair]:
        for name, audio in _excerpts(sounds, rows, _MOST_SCORED):
            numbers = round(per_second * len(audio) / sounds.sample_rate)
            baselines = {
                "untrained": resynthesize(untrained, audio),
                "low-pass": low_pass(audio, max(numbers, 1)),
                "largest MDCT coefficients": largest_mdct(audio, numbers),
            }
            yield Pair(name, audio, resynthesize(trained, audio), baselines)

    scores = "median SNR {snr_db:.1f} dB, LSD {lsd_db:.1f} dB".format
    facts = {
        "Scored on": f"a second of each {side} sound",
        "Code": f"at most {per_second:,} numbers a second, of 16 bits",
    }
    return Evaluation(
        pairs(),
        facts=facts,
        summary=lambda results: (
            f"{side.capitalize()} sounds: {scores(**results['metrics'])}\n"
            f"Untrained: {scores(**results['baselines']['untrained'])}"
        ),
    )
