"""A recorded note as timing, a pitch curve, and the tuning and phase of its partials."""

import dataclasses
import math

import numpy as np
from scipy import fft, ndimage

from neurosynth_jax.analysis import tracking
from neurosynth_jax.dsp.loudness import loudness_db
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.systems.harmonic import note_pitch
from neurosynth_jax.systems.harmonic.settings import NOTE_SECONDS, Settings
from neurosynth_jax.systems.harmonic.synthesis import STRETCH_UNIT

PEAK = 0.7  # Every note is analysed at this level.
_ONSET_SHARE = 0.02
_LEAD_IN_FRAMES = 8
_OVERSAMPLING = 4
_TUNING_RATE = 16_000  # Partials above half of this are taken to follow the series.
_STRETCHES = np.array([0, *np.geomspace(0.02, 100, 60)])
_RELEASE_DROP_DB, _RELEASE_SECONDS, _SHORTEST_HELD_SECONDS = 12.0, 0.25, 0.3


@dataclasses.dataclass(frozen=True)
class Note:
    audio: np.ndarray  # Normalised to `PEAK`, and starting shortly before the onset.
    skipped_frames: int  # Frames of the recording that were cut before `audio`.
    level: float  # ln of the gain that undoes the scaling.
    onset_seconds: float  # Within `audio`.
    held_seconds: float  # Until the release; infinite if there is none.
    pitch: np.ndarray  # [frames + 1], MIDI
    home: float  # The power-weighted mean of `pitch`.
    stretch: float  # Inharmonicity, in units of `STRETCH_UNIT`.
    ratios: np.ndarray  # [partials], frequencies over the fundamental's.
    phases_turns: np.ndarray  # [partials], at the start of `audio`.
    is_single: bool  # False for noise, a chord or a bell.


def analyze(
    audio: np.ndarray, settings: Settings, *, pitch: float | None = None, sure: bool = False
) -> Note:
    """Analyses four seconds from the onset. `pitch` is used if `sure` or the spectrum agrees."""
    rate, hop, onset = settings.sample_rate, settings.hop, _find_onset(audio, settings.hop)
    skipped = max(onset // hop - 1, 0)
    audio = audio[skipped * hop :][: round(NOTE_SECONDS * rate)]
    highest = max(float(np.abs(audio).max()), 1e-9)
    audio, onset = audio * np.float32(PEAK / highest), onset - skipped * hop

    level_db = loudness_db(audio, sample_rate=rate, hop=hop)
    held = _held_seconds(level_db, settings.frame_rate) - onset / rate
    seconds = np.arange(len(level_db) + 1) / settings.frame_rate
    track = tracking.track_pitch(audio, sample_rate=rate)
    track_seconds = np.arange(len(track.pitch)) / tracking.FRAME_RATE
    weights = 10 ** (np.interp(track_seconds, seconds[:-1], level_db) / 20)
    peaks = note_pitch.find_peaks(audio, rate)
    home = note_pitch.choose_pitch(peaks, track, weights, None)
    if pitch is not None and (sure or note_pitch.supports(peaks, pitch, guess=home)):
        home = note_pitch.choose_pitch(peaks, track, weights, pitch)
    curve = np.interp(seconds, track_seconds, note_pitch.rough_curve(track, weights, home))

    low_rate = min(rate, _TUNING_RATE) if settings.full_band else rate
    low = resample(audio, from_rate=rate, to_rate=low_rate)
    low = fit_length(low, max(len(low), 1))
    fine = resample(low, from_rate=low_rate, to_rate=_OVERSAMPLING * low_rate)
    for most in (3, 8):
        warped = _TimeWarped(fine, curve, settings, low_rate)
        curve = curve + warped.pitch_error(warped.find_ratios()[1][:most])
    warped = _TimeWarped(fine, curve, settings, low_rate)
    stretch, ratios = warped.find_ratios()
    curve = np.clip(curve + 12 * np.log2(ratios[0]), 0, 127)
    return Note(
        audio=audio,
        skipped_frames=skipped,
        level=math.log(highest / PEAK),
        onset_seconds=onset / rate,
        held_seconds=held,
        pitch=curve.astype(np.float32),
        home=float(np.average(curve[:-1], weights=10 ** (level_db / 10))),
        stretch=stretch,
        ratios=ratios / ratios[0],
        phases_turns=warped.phases_turns(ratios),
        is_single=note_pitch.is_single(peaks, home),
    )


def _find_onset(audio: np.ndarray, hop: int) -> int:
    """The sample at which the note's attack begins, ignoring noise or clicks before it."""
    peaks = np.maximum.reduceat(np.abs(audio), np.arange(0, len(audio), hop))
    loud, least = int(np.argmax(peaks >= 0.25 * peaks.max())), _ONSET_SHARE * peaks.max()
    if loud >= _LEAD_IN_FRAMES:
        low, high = np.percentile(peaks[: loud // 2], (25, 75))
        if high < 2 * low:  # Steady, so it is noise and no slow swell.
            least = min(max(least, 1.6 * high), peaks[loud])
    start = hop * (np.flatnonzero(peaks[:loud] < least).max(initial=-1) + 1)
    return int(start + np.argmax(np.abs(audio[start : (loud + 1) * hop]) >= least))


def _held_seconds(level_db: np.ndarray, frame_rate: float) -> float:
    """The release time, at which the level starts its final fast fall; infinite if none."""
    reach = round(_RELEASE_SECONDS * frame_rate)
    ceiling = np.maximum.accumulate(np.maximum(level_db, level_db.max() - 80)[::-1])[::-1]
    frames = np.arange(round(_SHORTEST_HELD_SECONDS * frame_rate), len(level_db) - 3)
    if not len(frames):
        return math.inf
    after = ceiling[frames] - ceiling[np.minimum(frames + reach, len(level_db) - 3)]
    knee = after - (ceiling[frames - reach] - ceiling[frames])
    if knee.max() < _RELEASE_DROP_DB:
        return math.inf
    # The latest frame that is nearly as good, less the time a key takes to damp the sound.
    return float(frames[np.flatnonzero(knee >= knee.max() - 2)[-1]] / frame_rate - 0.03)


class _TimeWarped:
    """The note time-warped to a constant pitch, with time in cycles of the fundamental."""

    def __init__(self, fine: np.ndarray, curve: np.ndarray, settings: Settings, rate: int) -> None:
        """`fine` is the note at `_OVERSAMPLING` times `rate`."""
        self._settings, step = settings, _OVERSAMPLING * settings.hop * rate / settings.sample_rate
        hz = midi_to_hz(curve)
        frames = np.arange(len(curve)) * step
        speed = np.interp(np.arange(max(math.ceil(frames[-1]), len(fine))) + 0.5, frames, hz)
        cycles = np.append(0, np.cumsum(speed)) / (_OVERSAMPLING * rate)
        self._frame_cycles, self._hz = cycles[frames.astype(int)], hz
        self._nyquist = rate / 2 / float(np.median(hz))
        self._per_cycle = 2 * self._nyquist
        self._cycles = np.arange(0, cycles[len(fine) - 1] + 1e-9, 1 / self._per_cycle)
        self._audio = np.interp(self._cycles, cycles[: len(fine)], fine).astype(np.float32)
        # Weighted by its own envelope, which is the matched filter for a decaying partial.
        power = ndimage.uniform_filter1d(self._audio**2, max(round(4 * self._per_cycle), 1))
        window = np.sqrt(np.abs(power)) * note_pitch.falling_window(len(power))
        self._size = fft.next_fast_len(max(4 * len(power), round(64 * self._per_cycle)), True)
        self._weighted = self._audio * window.astype(np.float32)
        self._spectrum = np.abs(fft.rfft(self._weighted, self._size))
        self._bins_per_ratio = self._size / self._per_cycle

    def find_ratios(self) -> tuple[float, np.ndarray]:
        """The stiffness that fits best, and the peak near each partial of that series."""
        scale, spectrum = self._bins_per_ratio, self._spectrum
        k = np.arange(1, self._settings.partials + 1)
        stiffness = STRETCH_UNIT * _STRETCHES[:, None]
        series = k * np.sqrt((1 + stiffness * k**2) / (1 + stiffness))
        series = (
            series[None] * np.array([1, 0.999, 1.001, 0.998, 1.002, 0.996, 1.004])[:, None, None]
        )
        wide = ndimage.maximum_filter1d(spectrum, 2 * round(0.02 * scale) + 1) ** 0.4
        merit = np.interp(series * scale, np.arange(len(wide)), wide, right=0).sum(axis=2)
        # Among equals, the least stretch.
        best = np.unravel_index(np.argmax(0.99 * merit.max() <= merit.T), merit.T.shape)
        ratios = series[best[1], best[0]].copy()
        for index in np.flatnonzero(ratios < self._nyquist - 0.1):
            reach = 0.03 if index == 0 else 0.45
            low, high = (round((ratios[index] + side * reach) * scale) for side in (-1, 1))
            bins = np.arange(max(low, 1), min(high + 1, len(spectrum) - 1))
            nearness = 1 / (1 + np.abs(bins / scale - ratios[index]) / 0.1)
            at = bins[np.argmax(spectrum[bins] * nearness)]
            at = at - 1 + np.argmax(spectrum[at - 1 : at + 2])
            before, top, after = spectrum.take([at - 1, at, at + 1], mode="clip")
            if top > max(before, after):  # Else it is the flank of something else.
                ratios[index] = (at + (before - after) / (2 * (before - 2 * top + after))) / scale
        return float(_STRETCHES[best[0]]), ratios

    def _heterodyne(self, audio: np.ndarray, ratio: float) -> np.ndarray:
        angle = (2 * np.pi * (ratio * self._cycles % 1)).astype(np.float32)
        return audio * np.cos(angle) - 1j * (audio * np.sin(angle))

    def phases_turns(self, ratios: np.ndarray) -> np.ndarray:
        """Each partial's phase as a sine at the first sample, in turns."""
        phases = np.zeros(len(ratios))
        for index, ratio in enumerate(ratios[: self._settings.phased_partials]):
            phases[index] = np.angle(self._heterodyne(self._weighted, ratio).sum()) / (2 * np.pi)
        return phases + 0.25

    def pitch_error(self, ratios: np.ndarray) -> np.ndarray:
        """The pitch curve's error in semitones per frame, from these partials' phase drift."""
        size = max(round(2 * self._per_cycle), 1)
        edges = np.interp(
            np.arange(-0.5, len(self._hz)), np.arange(len(self._hz)), self._frame_cycles
        )
        places = np.minimum(np.round(edges * self._per_cycle).astype(int), len(self._audio) - 1)
        spans = np.maximum(np.diff(edges), 1e-9)
        drift, weight = np.zeros(len(spans)), np.zeros(len(spans))
        for ratio in ratios[ratios < self._nyquist]:
            envelope = self._heterodyne(self._audio, ratio)
            envelope = ndimage.uniform_filter1d(ndimage.uniform_filter1d(envelope, size), size)
            turn = envelope[places[1:]] * np.conj(envelope[places[:-1]])
            drift += np.abs(turn) * ratio * np.angle(turn) / (2 * np.pi * spans)
            weight += np.abs(turn) * ratio**2
        error = drift / (weight + 1e-3 * weight.max() + 1e-30)
        error[: 1 + int(np.searchsorted(edges, 2))] = 0  # The filter still straddles the onset.
        return 12 * np.log2(1 + np.clip(error, -0.03, 0.03))
