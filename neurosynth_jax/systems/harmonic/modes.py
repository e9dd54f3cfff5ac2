"""Decaying sines in what the partials leave unexplained: a bar's overtones, a body's thump."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from neurosynth_jax.systems.harmonic import modulation

_RATES = np.geomspace(1.5, 300, 7)  # In nepers a second.
_LOWEST_HZ = 15
_LEAST_RATE, _MOST_RATE = 0.03, 600
_NEWTON_STEPS = 3


class Mode(NamedTuple):
    hz: float
    rate: float
    amplitude: float
    phase_turns: float  # Of a sine, at the first sample.


def pursue(residual: np.ndarray, *, count: int, sample_rate: int) -> list[Mode]:
    """Matching pursuit: `count` times, subtracts the decaying sine that explains the most."""
    residual = residual[:sample_rate].astype(np.float32)
    seconds = np.arange(len(residual)) / sample_rate
    envelopes = np.exp(-np.minimum(_RATES[:, None] * seconds, 30)).astype(np.float32)
    norms = np.linalg.norm(envelopes, axis=1)
    size = fft.next_fast_len(3 * sample_rate, real=True)
    hz = np.fft.rfftfreq(size, 1 / sample_rate)
    allowed = (hz >= _LOWEST_HZ) & (hz < 0.48 * sample_rate)
    modes = []
    for _ in range(count):
        spectra = fft.rfft(envelopes * residual, size)
        merit = np.abs(spectra) / norms[:, None] * allowed
        row, column = np.unravel_index(np.argmax(merit), merit.shape)
        coefficient = 2 * spectra[row, column] / norms[row] ** 2
        phase = np.angle(coefficient) / (2 * np.pi) + 0.25
        modes.append(Mode(hz[column], _RATES[row], abs(coefficient), phase))
        wave = np.sin(2 * np.pi * (hz[column] * seconds + phase))
        residual = residual - (abs(coefficient) * envelopes[row] * wave).astype(np.float32)
    return sorted(modes)


class Grid(NamedTuple):
    """How a note's modes sound: they follow its pitch, its opening and its release."""

    cycles: np.ndarray  # [samples], of the fundamental.
    ages: np.ndarray  # [slices + 1], in seconds.
    fall: np.ndarray  # [slices + 1]
    opening: np.ndarray  # [samples]
    sample_rate: float

    @property
    def hop(self) -> int:
        return len(self.cycles) // (len(self.ages) - 1)

    def sound(self, mode: Mode) -> np.ndarray:
        amplitudes = mode.amplitude * self.fall * np.exp(-mode.rate * self.ages)
        carrier = modulation.carrier(mode.hz * self.cycles + mode.phase_turns)
        return modulation.modulated(amplitudes + 0j, carrier, self.hop)


def follow(
    audio: np.ndarray, known: list[Mode], grid: Grid, *, count: int
) -> tuple[list[Mode], np.ndarray]:
    """`count` modes of the audio, and their sum. Here `hz` is a ratio to the fundamental.

    The `known` ones are refined in turn, and matching pursuit finds the rest.
    """
    sounds = [grid.sound(mode) for mode in known]
    residual = audio - grid.opening * sum(sounds, np.zeros_like(audio))
    f0_hz = grid.cycles[-1] * grid.sample_rate / len(audio)
    onset = int(np.argmax(grid.opening > 0))
    modes: list[Mode] = []
    while len(modes) < count:
        if len(modes) < len(known):
            residual += grid.opening * sounds[len(modes)]
            guess = known[len(modes)]
        else:  # The search runs in the fundamental's time, in which a mode's frequency is steady.
            even = np.arange(grid.cycles[onset], grid.cycles[-1] + 1e-9, f0_hz / grid.sample_rate)
            warped = np.interp(even, grid.cycles, residual)
            guess = pursue(warped, count=1, sample_rate=round(grid.sample_rate))[0]
            guess = guess._replace(hz=guess.hz / f0_hz)
        modes.append(_refine(residual, guess, grid))
        residual -= grid.opening * grid.sound(modes[-1])
    return modes, sum(map(grid.sound, modes), np.zeros_like(audio))


def _refine(residual: np.ndarray, mode: Mode, grid: Grid) -> Mode:
    """Gauss-Newton steps on the complex rate of decay, and then the exact amplitude and phase."""
    carrier, hop = modulation.carrier(mode.hz * grid.cycles), grid.hop
    measured = modulation.baseband(residual * grid.opening, carrier, hop)
    weights = modulation.per_slice(grid.opening**2, hop)
    f0_hz = grid.cycles[-1] * grid.sample_rate / len(residual)

    def shape(pole: complex) -> np.ndarray:
        return grid.fall * np.exp(-pole * grid.ages)

    def merit(pole: complex) -> float:
        return abs(np.vdot(shape(pole), measured)) ** 2 / (weights @ abs(shape(pole)) ** 2 + 1e-30)

    pole = complex(mode.rate)
    for _ in range(_NEWTON_STEPS):
        basis = np.stack([shape(pole), -grid.ages * shape(pole)], axis=1)
        normal = (basis.conj().T * weights) @ basis
        size, slope = np.linalg.solve(normal + 1e-12 * np.eye(2), basis.conj().T @ measured)
        tried = pole + np.array([0, 0.3, 1]) * slope / (size + 1e-20)
        tried = tried.real.clip(_LEAST_RATE, _MOST_RATE) + 1j * tried.imag.clip(-200, 200)
        pole = max(tried, key=merit)
    ratio = max(mode.hz - pole.imag / (2 * np.pi * f0_hz), _LOWEST_HZ / f0_hz)
    carrier = modulation.carrier(ratio * grid.cycles)
    parts = [modulation.modulated(turn * shape(pole.real), carrier, hop) for turn in (1 + 0j, 1j)]
    basis = np.stack(parts) * grid.opening
    normal = (basis @ basis.T).astype(float)
    real, imaginary = np.linalg.solve(
        normal + (1e-3 * normal.trace() + 1e-20) * np.eye(2), basis @ residual
    )
    return Mode(
        ratio, pole.real, np.hypot(real, imaginary), np.arctan2(imaginary, real) / (2 * np.pi)
    )
