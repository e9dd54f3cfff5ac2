"""Following a note beyond the seconds that inversion fits, by its pitch and its level."""

import numpy as np
from scipy import ndimage

from neurosynth_jax.analysis import tracking
from neurosynth_jax.dsp.loudness import db_to_gain, loudness_db
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.systems.harmonic import note_pitch, synthesis
from neurosynth_jax.systems.harmonic.analysis import Note

_ROUNDS = 2  # Velocity tilts the spectrum too, so one correction of the level is not enough.
_BLUR_FRAMES = 9  # The level's window hears a further note before the tracker does.
_AUDIBLE_RANGE_DB, _MOST_SEMITONES = 30, 0.7
_SHORTEST_LOSS_SECONDS = 0.5


def follow(
    instrument: Instrument, controls: Controls, audio: np.ndarray, note: Note
) -> tuple[Controls, bool]:
    """The `controls` of `note` with curves to the end of `audio`, and whether they play all of it.

    A fall in level goes into `velocity`, which MIDI overrules, so that a key outlasts the
    recording. A rise would pass its range, and goes into the level in `timbre`.
    """
    rate, hop, fitted = instrument.sample_rate, instrument.hop, len(controls["pitch"]) - 1
    level_db = loudness_db(audio, sample_rate=rate, hop=hop)
    seconds = np.arange(len(level_db)) / instrument.frame_rate
    track = tracking.track_pitch(audio, sample_rate=rate)
    track_seconds = np.arange(len(track.pitch)) / tracking.FRAME_RATE
    weights = db_to_gain(np.interp(track_seconds, seconds, level_db))
    curve = note_pitch.rough_curve(track, weights, note.home)
    pitch = np.append(controls["pitch"][:fitted], np.interp(seconds, track_seconds, curve)[fitted:])
    controls = controls | {"pitch": instrument.controls["pitch"].limit(pitch)}
    semitones = abs((track.pitch - curve + 6) % 12 - 6)  # Trackers slip by octaves.
    heard = np.interp(seconds, track_seconds, track.voiced & (semitones < _MOST_SEMITONES)) == 1

    def shortfall_db() -> np.ndarray:
        played = instrument.render(controls, seconds=len(audio) / rate)
        return np.pad(
            (level_db - loudness_db(played, sample_rate=rate, hop=hop))[fitted:], (fitted, 0)
        )

    heard = ndimage.minimum_filter1d(heard, _BLUR_FRAMES)
    heard[:fitted] = True
    rise_db = np.interp(seconds, seconds[heard], shortfall_db()[heard]).clip(min=0)
    timbre = np.tile(controls["timbre"], (len(seconds), 1))
    timbre[:, instrument.settings.latent_size] += np.log(db_to_gain(rise_db))
    controls["timbre"] = instrument.controls["timbre"].limit(timbre)
    controls["velocity"] = np.full(len(seconds), synthesis.PLAIN_VELOCITY, np.float32)
    for _ in range(_ROUNDS):
        velocity = controls["velocity"] * db_to_gain(shortfall_db())
        controls["velocity"] = instrument.controls["velocity"].limit(velocity)
    missed = ~heard & (level_db > level_db.max() - _AUDIBLE_RANGE_DB)
    return controls, missed.sum() < _SHORTEST_LOSS_SECONDS * instrument.frame_rate
