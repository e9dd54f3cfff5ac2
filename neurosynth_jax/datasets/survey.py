"""What a source holds: its length, and the pitches and levels that it covers."""

import collections
from typing import Any

import numpy as np

from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.analysis.tracking import HOP, track_pitch
from neurosynth_jax.datasets.selection import balanced_order
from neurosynth_jax.datasets.source import Source
from neurosynth_jax.dsp.loudness import loudness_db
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import progress_bar

_RATE_HZ = 16_000
_SOUNDING_RANGE_DB = 50  # Below each sound's loudest frame.
_PERCENTILES = {"low": 5, "median": 50, "high": 95}


def survey(source: Source, *, most: int | None = None) -> dict[str, Any]:
    """Reads every clip, or a balanced sample of `most`. Ranges span the 5th to 95th percentile."""
    clips = list(balanced_order(source.clips, seed=0))[:most]
    skipped = list(source.skipped)
    labels: collections.Counter[str] = collections.Counter()
    seconds, levels_db, pitches = [], [np.zeros(0)], [np.zeros(0)]
    for clip in progress_bar(clips, desc="Reading", unit="sound"):
        try:
            audio = source.read(clip, _RATE_HZ, None)
            if peak(audio) < SILENT_PEAK:
                raise UnreadableAudio(clip.origin, "silent or nearly silent")
        except UnreadableAudio as error:
            skipped.append((clip.origin, error.reason))
            continue
        seconds.append(len(audio) / _RATE_HZ)
        if label := clip.family or clip.label:
            labels[label] += 1
        level_db, pitch = _sounding_frames(audio)
        levels_db.append(level_db)
        pitches.append(pitch)
    all_pitches = np.concatenate(pitches)
    voiced = all_pitches[~np.isnan(all_pitches)]
    return {
        "sounds": len(seconds),
        "unread": len(source.clips) - len(clips),
        "minutes": sum(seconds) / 60,
        "shortest_seconds": min(seconds, default=0.0),
        "longest_seconds": max(seconds, default=0.0),
        "labels": dict(sorted(labels.items())),
        "level_dbfs": _spread(np.concatenate(levels_db)),
        "pitch_midi": _spread(voiced),
        "pitched_share": len(voiced) / max(len(all_pitches), 1),
        "skipped": dict(sorted(skipped)),
    }


def _sounding_frames(audio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level and pitch of the frames that sound. Pitch is NaN where there is none."""
    audio = remove_hum(audio, sample_rate=_RATE_HZ).audio
    level_db = loudness_db(audio, sample_rate=_RATE_HZ, hop=HOP)
    track = track_pitch(audio, sample_rate=_RATE_HZ, tracker="yin")
    pitch = np.where(track.voiced, track.pitch, np.nan)[: len(level_db)]
    sounding = level_db > level_db.max() - _SOUNDING_RANGE_DB
    return level_db[sounding], pitch[sounding]


def _spread(values: np.ndarray) -> dict[str, float] | None:
    if not len(values):
        return None
    return {name: round(float(np.percentile(values, q)), 1) for name, q in _PERCENTILES.items()}
