"""Fitting a note's waveform by least squares, once the network has given the partials' levels.

Each round measures what the residual holds at every partial, shares out the modulation terms
anew, and finds the modes in what is left. All of it runs at about 16 kHz, whatever the rate.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.systems.harmonic import modes, modulation, synthesis
from neurosynth_jax.systems.harmonic.modes import Mode
from neurosynth_jax.systems.harmonic.settings import SLICES, Settings

HOP = 64  # Samples in a slice, at the rate of the fit.
_MOST_RETUNING = 0.004
_KNEES_SECONDS = (0.02, 0.2, 5.0)  # Tried for the modulation's clock.
_ATTACKS = np.linspace(-1.5, 2, 8)
_ONSET_SHIFTS_SECONDS = np.linspace(-0.002, 0.002, 17)
_PITCH_SMOOTHING_FRAMES = 0.5


@dataclasses.dataclass
class Fit:
    pitch: np.ndarray  # [frames + 1]
    ratios: np.ndarray  # [fitted partials]
    onset_seconds: float
    attack: float = -1.0
    knee_seconds: float = 1.0
    terms: list[np.ndarray] = dataclasses.field(default_factory=list)  # Of each partial.
    phases_turns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    modes: list[Mode] = dataclasses.field(default_factory=list)  # `hz` holds the ratio.


# For a fit: the partials' amplitudes [rows, fitted partials] without modulation, and the gain
# [rows] of the tail and the release. Rows are at the edges of slices.
Levels = Callable[[Fit], tuple[np.ndarray, np.ndarray]]


def fit_waveform(
    settings: Settings, audio: np.ndarray, levels: Levels, start: Fit
) -> tuple[Fit, np.ndarray]:
    """The fit to audio [slices · HOP], and the audio that it gives."""
    power = np.sum(audio.reshape(-1, SLICES * HOP) ** 2, axis=1) + 1e-12
    # Beating strings and a room can bend the tracked pitch of a note that is steady.
    steady = np.full_like(start.pitch, np.average(start.pitch[:-1], weights=power))
    starts = (dataclasses.replace(start, pitch=pitch) for pitch in (start.pitch, steady))
    solver = min((_Solver(settings, audio, levels, x) for x in starts), key=_Solver.begin)
    # With few terms at first, a struck note's modes take what lies outside its series of partials.
    is_struck = solver.fit.knee_seconds == _KNEES_SECONDS[0]
    for share in (0.3, 0.6, 1, 1) if is_struck else (1, 1, 1):
        solver.fit_partials(share)
        solver.fit_modes()
        solver.fit_opening()
        solver.fit_pitch()
    for _ in range(2):
        solver.fit_partials()
        solver.fit_modes()
    return solver.fit, audio - solver.residual()


def _left(residual: np.ndarray, carrier: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The complex amplitudes that the residual has at a partial."""
    return modulation.baseband(residual, carrier, HOP) / np.maximum(weights**2, 0.3)


class _Solver:
    def __init__(self, settings: Settings, audio: np.ndarray, levels: Levels, fit: Fit) -> None:
        self.settings, self.audio, self.levels, self.fit = settings, audio, levels, fit
        self.rate = settings.frame_rate * SLICES * HOP
        self.seconds = np.arange(len(audio)) / self.rate
        self._follow_pitch()
        self.envelopes = np.zeros(self.amplitudes.shape, complex)
        self.tone, self.ringing = np.zeros((2, len(audio)), np.float32)

    def _follow_pitch(self) -> None:
        """The fundamental's running phase, as the oscillator bank will have it."""
        pitch, (self.amplitudes, self.fall) = self.fit.pitch, self.levels(self.fit)
        rows = np.arange(len(self.amplitudes))
        hz = midi_to_hz(np.interp(rows / SLICES, np.arange(len(pitch)), pitch))
        speed = np.interp((np.arange(len(self.seconds)) + 0.5) / HOP, rows, hz) / self.rate
        self.cycles = np.cumsum(speed) - speed
        self.carriers = [modulation.carrier(ratio * self.cycles) for ratio in self.fit.ratios]

    def _ages(self) -> np.ndarray:
        return np.maximum(np.arange(len(self.fall)) * (HOP / self.rate) - self.fit.onset_seconds, 0)

    def _opening(self, samples: slice, onset: float, attack: float) -> np.ndarray:
        ramp = np.clip(
            (self.seconds[samples] - onset) * np.exp(-attack) / synthesis.ATTACK_SECONDS, 0, 1
        )
        return (ramp * ramp * (3 - 2 * ramp)).astype(np.float32)

    @property
    def opening(self) -> np.ndarray:
        return self._opening(slice(None), self.fit.onset_seconds, self.fit.attack)

    def residual(self) -> np.ndarray:
        return self.audio - self.opening * (self.tone + self.ringing)

    def _measure(self) -> tuple[np.ndarray, np.ndarray]:
        """Each partial's complex amplitudes [slices, partials], and each slice's weight."""
        opening, residual = self.opening, self.residual()
        weights = np.sqrt(modulation.per_slice(opening**2, HOP) + 1e-6)
        left = [_left(residual * opening, carrier, weights) for carrier in self.carriers]
        return self.envelopes + np.reshape(left, (-1, len(weights))).T, weights

    def _share_out(
        self, measured: np.ndarray, weights: np.ndarray, knee: float, share: float = 1
    ) -> tuple[list[int], float, np.ndarray]:
        """Each partial's number of terms, the error that is then left, and the terms' waves."""
        ages, total = self._ages(), math.ceil(share * self.settings.modulation_terms)
        most = min(total, math.ceil(self.cycles[-1]))  # More would reach the next partial.
        waves = modulation.cosines(modulation.progress(ages, knee, ages[-1], np), most)
        pairs = zip(measured.T * weights, self.amplitudes.T * weights, strict=True)
        series = [modulation.Series.of(*pair, waves) for pair in pairs]
        errors = [one.errors() for one in series]
        counts = modulation.share_out(errors, total)
        unexplained = sum(
            error[n] - one.error for one, error, n in zip(series, errors, counts, strict=True)
        )
        return counts, unexplained, waves

    def begin(self) -> float:
        """Tunes the partials, chooses the clock, fits once, and returns the squared error."""
        measured, _ = self._measure()
        f0_hz = self.cycles[-1] / max(self.seconds[-1], 1e-9)
        pairs = zip(measured.T, self.amplitudes.T, strict=True)
        offsets_hz = np.array([modulation.best_offset_hz(*x, self.rate / HOP) for x in pairs])
        reach = _MOST_RETUNING * self.fit.ratios
        ratios = self.fit.ratios + np.clip(offsets_hz / f0_hz, -reach, reach)
        if len(ratios):
            self.fit.pitch, self.fit.ratios = (
                self.fit.pitch + 12 * np.log2(ratios[0]),
                ratios / ratios[0],
            )
        self._follow_pitch()
        measured, weights = self._measure()
        self.fit.knee_seconds = min(
            _KNEES_SECONDS, key=lambda x: self._share_out(measured, weights, x)[1]
        )
        self.fit_partials()
        return float(np.sum(self.residual() ** 2))

    def fit_partials(self, share: float = 1) -> None:
        """One after another, since those of a low note lie close and would all take one error."""
        measured, weights = self._measure()
        counts, _, waves = self._share_out(measured, weights, self.fit.knee_seconds, share)
        opening, residual = self.opening, self.residual()
        self.fit.terms, self.fit.phases_turns = [], np.zeros(len(counts))
        for index, (carrier, count) in enumerate(zip(self.carriers, counts, strict=True)):
            before, amplitude = self.envelopes[:, index].copy(), self.amplitudes[:, index]
            wanted = before + _left(residual * opening, carrier, weights)
            series = modulation.Series.of(
                wanted * weights, amplitude * weights, waves[:, : count + 1]
            )
            turn = np.exp(1j * np.angle(series.projections[0]))
            terms = series.solve(count) / turn - (np.arange(count) == 0)
            self.envelopes[:, index] = turn * amplitude * (1 + waves[:, :count] @ terms)
            change = modulation.modulated(self.envelopes[:, index] - before, carrier, HOP)
            self.tone, residual = self.tone + change, residual - opening * change
            self.fit.terms.append(terms)
            self.fit.phases_turns[index] = np.angle(turn) / (2 * np.pi)

    def _render(self) -> None:
        self.tone = np.zeros_like(self.tone)
        for envelope, carrier in zip(self.envelopes.T, self.carriers, strict=True):
            self.tone += modulation.modulated(envelope, carrier, HOP)

    def fit_pitch(self) -> None:
        """One Gauss-Newton step on the phase that all partials share."""
        if not len(self.fit.ratios):
            return
        measured, weights = self._measure()
        slopes = 2j * np.pi * self.fit.ratios * self.envelopes * weights[:, None]
        pull = np.sum(((measured - self.envelopes) * weights[:, None] * slopes.conj()).real, axis=1)
        firmness = np.sum(np.abs(slopes) ** 2, axis=1)
        pull, firmness = (
            ndimage.gaussian_filter1d(x, SLICES * _PITCH_SMOOTHING_FRAMES) for x in (pull, firmness)
        )
        turns = (pull / (firmness + 0.01 * firmness.max() + 1e-30))[::SLICES]
        bend_hz = np.gradient(turns) * self.settings.frame_rate
        bend_hz[0] = 2 * turns[1] * self.settings.frame_rate - bend_hz[1]
        self.fit.pitch = self.fit.pitch + 12 * np.log2(
            1 + np.clip(bend_hz / midi_to_hz(self.fit.pitch), -0.02, 0.02)
        )
        self._follow_pitch()
        self._render()

    def fit_opening(self) -> None:
        onset = self.fit.onset_seconds
        near = slice(round((onset + 0.03) * self.rate))
        wanted, rendered = self.audio[near], (self.tone + self.ringing)[near]
        tried = [(max(onset + shift, 0), x) for shift in _ONSET_SHIFTS_SECONDS for x in _ATTACKS]
        self.fit.onset_seconds, self.fit.attack = min(
            tried, key=lambda pair: np.sum((wanted - self._opening(near, *pair) * rendered) ** 2)
        )

    def fit_modes(self) -> None:
        """Keeps the stronger ones, and searches again for the rest."""
        known = sorted(self.fit.modes, key=lambda x: -(x.amplitude**2) / max(x.rate, 0.3))
        self.fit.modes, self.ringing = modes.follow(
            self.audio - self.opening * self.tone,
            known[: len(known) * 3 // 4],
            modes.Grid(self.cycles, self._ages(), self.fall, self.opening, self.rate),
            count=self.settings.modes,
        )
