"""The shipped `footsteps` on the test split of its recordings, measured on the final audio."""

import itertools
from collections.abc import Sequence
from typing import Any

import librosa
import numpy as np
from scipy import stats

import neurosynth_jax as ns
from benchmarks import icgan_table
from benchmarks.harness import recordings_folder
from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.evaluation.judge import Judge
from neurosynth_jax.systems.icgan import measures
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.systems.icgan.run import Run
from neurosynth_jax.systems.icgan.training import judge_of

_RATE, _TAKES, _SOUNDING_RANGE_DB = 16_000, 10, 45


def level_db(audio: np.ndarray) -> np.ndarray:
    return 20 * np.log10(librosa.feature.rms(y=audio, frame_length=512, hop_length=160)[0] + 1e-9)


def _guides(held_out: Sequence[Piece]) -> dict[str, list[np.ndarray]]:
    rng, samples = np.random.default_rng(0), np.arange(2 * _RATE)
    wandering = (np.interp(samples, samples[::1600], rng.uniform(-55, -15, 20)) for _ in range(12))
    voices = sorted((recordings_folder() / "voice").glob("*.flac"))
    return {
        "footsteps": [piece.audio for piece in held_out],
        "rising": [piece.audio[::-1] for piece in held_out],
        "irregular": [rng.normal(0, 10 ** (x / 20)).astype(np.float32) for x in wandering],
        "voices": [ns.read_audio(path, sample_rate=_RATE)[: 10 * _RATE] for path in voices],
    }


def following(instrument: IcganInstrument, guides: Sequence[np.ndarray]) -> dict[str, float]:
    """Each guide plays the next class."""
    rows = []
    for guide, name in zip(guides, itertools.cycle(instrument.gestures), strict=False):
        loudness, wanted = instrument.encode(guide)["loudness"], level_db(guide)
        sounding = wanted > wanted.max() - _SOUNDING_RANGE_DB
        shifted = (np.clip(loudness + shift, -120, 0) for shift in (-6, 0, 6))
        down, plain, up = (
            level_db(instrument.render({"loudness": x, name: 1}, seconds=len(guide) / _RATE))[
                sounding
            ]
            for x in shifted
        )
        follows = stats.spearmanr(wanted[sounding], plain).statistic
        rows.append([follows, np.mean(down - plain), np.mean(up - plain)])
    found = dict(zip(("spearman", "down_db", "up_db"), np.mean(rows, axis=0).tolist(), strict=True))
    return found | {"least_spearman": float(np.min(rows, axis=0)[0])}


def variety(
    instrument: IcganInstrument, judge: Judge, run: Run, held_out: Sequence[Piece]
) -> dict[str, Any]:
    """Mean distances in the judge's features: within a class, and to the nearest training clip."""

    def embed(sounds: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([rows.mean(axis=0) for rows in judge.embed(sounds)])

    known, classes = embed([piece.audio for piece in run.split.train]), instrument.settings.classes
    labels = [name for name in classes for _ in range(_TAKES)]
    one_envelope = {name: {"loudness": instrument.gestures[f"class.{name}"][0]} for name in classes}
    sets = {
        "real": ([x.audio for x in held_out], [str(x.label) for x in held_out]),
        "takes": (
            [instrument.render({f"class.{x}": 1}, seed=i) for i, x in enumerate(labels)],
            labels,
        ),
        "takes on one envelope": (
            [
                instrument.render(one_envelope[x] | {f"class.{x}": 1}, seed=i)
                for i, x in enumerate(labels)
            ],
            labels,
        ),
    }
    found = {}
    for name, (sounds, of_sounds) in sets.items():
        rows = embed(sounds)
        pairs = itertools.combinations(zip(rows, of_sounds, strict=True), 2)
        nearest = np.linalg.norm(rows[:, None] - known[None], axis=2).min(axis=1)
        found[name] = {
            "recognised": judge.accuracy(sounds, of_sounds),
            "to_one_another": float(
                np.mean([np.linalg.norm(a - b) for (a, x), (b, y) in pairs if x == y])
            ),
            "to_nearest": float(nearest.mean()),
            "least_to_nearest": float(nearest.min()),
        }
    return found


def run() -> dict[str, Any]:
    instrument, prepared = ns.load("footsteps"), icgan_table.prepare("footsteps", "ours")
    assert isinstance(instrument, IcganInstrument)
    judge, test = judge_of(prepared), prepared.split.test
    results = icgan_table.score(prepared, instrument, envelopes_too=True)
    results["as exported"] = measures.quality(
        instrument.with_vocoder("griffin-lim"), judge, test, prepared.split.train
    )["takes"]
    results |= {f"guide: {name}": following(instrument, x) for name, x in _guides(test).items()}
    results["variety"] = variety(instrument, judge, prepared, test)
    print("\n".join(f"{name}: {found}" for name, found in results.items()))
    return results
