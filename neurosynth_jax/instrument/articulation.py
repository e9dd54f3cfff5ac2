"""How a note begins, wavers and ends when MIDI plays it."""

from typing import NamedTuple

import numpy as np


class Articulation(NamedTuple):
    """By default a flat pitch between two short ramps."""

    attack_seconds: float = 0.02
    release_seconds: float = 0.06
    vibrato_hz: float = 5.5
    vibrato_semitones: float = 0.0  # To each side.
    vibrato_seconds: float = 0.3  # Until it has its whole depth.
    tremolo_db: float = 0.0  # To each side, in step with the vibrato.

    def gain(self, seconds: np.ndarray, held_seconds: float) -> np.ndarray:
        """The amplitude at times since the key went down, of a key held for so long."""
        rise = np.clip(np.minimum(seconds, held_seconds) / self.attack_seconds, 0, 1)
        fall = np.clip(1 - (seconds - held_seconds) / self.release_seconds, 0, 1) ** 2
        return rise * fall * 10 ** (self.tremolo_db / 20 * self._wave(seconds))

    def bend(self, seconds: np.ndarray) -> np.ndarray:
        """The vibrato at those times, in semitones."""
        return self.vibrato_semitones * self._wave(seconds)

    def _wave(self, seconds: np.ndarray) -> np.ndarray:
        depth = np.clip(seconds / self.vibrato_seconds, 0, 1)
        return depth * np.sin(2 * np.pi * self.vibrato_hz * seconds)
