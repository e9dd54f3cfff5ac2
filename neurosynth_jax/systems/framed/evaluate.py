"""Sounds through the code, beside codes of the same size that need no training."""

from collections.abc import Iterator, Sequence

import numpy as np

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.evaluation.baselines import largest_mdct, low_pass
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation, spaced
from neurosynth_jax.io.audio import peak
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.framed.instrument import FramedInstrument
from neurosynth_jax.training.store import Preview

_MOST_SCORED, _PREVIEWS = 64, 4
_ONSET_SHARE = 0.01  # Of a sound's peak.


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
