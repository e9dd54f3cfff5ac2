"""Sound in, sound out. One thread calls `work`, and another `exchange`."""

import collections
from collections.abc import Callable

import jax
import numpy as np

from neurosynth_jax.analysis.hum import is_of_mains
from neurosynth_jax.analysis.tracking import VOICED_CONFIDENCE
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.dsp.resampling import SincStream
from neurosynth_jax.errors import UserError
from neurosynth_jax.instrument import listening
from neurosynth_jax.instrument.capabilities import LiveEncoding, PitchTracking
from neurosynth_jax.instrument.controls import Controls, as_curves, take_frames
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.ranges import Range, fit_level_db, fit_octaves

_BLOCK_SECONDS = 0.005
_QUIETEST_DB, _HUM_RANGE_DB = -60.0, 3.0
_HOLD_SECONDS = 0.03  # A note outlasts so long without a pitch.
_PHRASE_SECONDS, _REMEMBERED_SECONDS = 0.5, 10.0
_MOST_WAITING_SECONDS = 0.25
_QUIET_PEAK = 1e-3


class _Melody:
    """Pitch and loudness of the latest sound, fitted to an instrument at each phrase's start."""

    def __init__(self, ranges: dict[str, Range], *, sample_rate: int, seconds: float) -> None:
        self._ranges, self._seconds = ranges, seconds  # Of a block.
        self._resampler = SincStream(from_rate=sample_rate, to_rate=listening.SAMPLE_RATE)
        self._window = np.zeros(listening.WINDOW, np.float32)
        remembered = round(_REMEMBERED_SECONDS / seconds)
        self._notes: collections.deque[tuple[float, float]] = collections.deque(maxlen=remembered)
        self._levels: collections.deque[float] = collections.deque(maxlen=remembered)
        self._rest_seconds, self._heard = np.inf, 0
        self._semitones, self._gain_db, self._pitch = 0, 0.0, float(ranges["pitch"].median)

    def __call__(self, audio: np.ndarray) -> Controls:
        fresh = self._resampler.process(audio)
        self._window = np.append(self._window, fresh)[-listening.WINDOW :]
        heard = jax.device_get(jax.jit(listening.listen)(self._window - self._window.mean()))
        pitch, confidence, level_db = (
            float(heard[x][-1]) for x in ("pitch", "confidence", "loudness")
        )
        self._heard += len(fresh)
        if self._heard >= listening.WINDOW:
            self._levels.append(level_db)
        # Live, hum cannot be told by lasting to the end, but nothing of late was quieter than it.
        is_hum = is_of_mains(pitch) and level_db < min(self._levels, default=0) + _HUM_RANGE_DB
        if confidence >= VOICED_CONFIDENCE and level_db > _QUIETEST_DB and not is_hum:
            self._adapt(pitch, level_db)
            self._pitch, self._rest_seconds = pitch + self._semitones, 0.0
        else:
            self._rest_seconds += self._seconds
        level_db = level_db + self._gain_db if self._rest_seconds <= _HOLD_SECONDS else SILENCE_DB
        return {
            "pitch": np.clip([self._pitch], 0, 127),
            "loudness": np.clip([level_db], SILENCE_DB, 0),
        }

    def _adapt(self, pitch: float, level_db: float) -> None:
        """Within a phrase the gain only falls, where a swell would pass the loudest known."""
        self._notes.append((pitch, level_db))
        is_first = len(self._notes) * self._seconds < 0.1
        if self._rest_seconds > _PHRASE_SECONDS or is_first:
            pitches, levels = np.array(self._notes).T
            self._semitones = 12 * fit_octaves(pitches, self._ranges["pitch"])
            self._gain_db = fit_level_db(levels, self._ranges["loudness"])
        self._gain_db = min(self._gain_db, self._ranges["loudness"].high - level_db)


class Microphone:
    def __init__(self, edits: Edits, *, sample_rate: int, seed: int = 0) -> None:
        """`sample_rate` is the device's. All is compiled when this returns."""
        instrument, self.edits, self.dropouts = edits.instrument, edits, 0
        self._frames = max(round(_BLOCK_SECONDS * instrument.frame_rate), 1)
        self._size, own_rate = self._frames * instrument.hop, instrument.sample_rate
        self._rate = sample_rate
        for _ in range(2):  # The first pass only compiles.
            self._encode, self._stream = self._encoder(), instrument.stream(seed=seed)
            self._in = SincStream(from_rate=sample_rate, to_rate=own_rate)
            self._out = SincStream(from_rate=own_rate, to_rate=sample_rate)
            self._transform(np.zeros(self._size, np.float32))
        # Appending to a deque and taking from it never wait. If the work lags, old input is lost.
        self._heard: collections.deque[np.ndarray] = collections.deque()
        self._made: collections.deque[np.ndarray] = collections.deque()
        self._waiting, self._unplayed = np.zeros((2, 0), np.float32)
        self._sounds = False

    def _encoder(self) -> Callable[[np.ndarray], Controls]:
        instrument = self.edits.instrument
        if isinstance(instrument, PitchTracking):
            rate = instrument.sample_rate
            return _Melody(instrument.ranges, sample_rate=rate, seconds=self._size / rate)
        if isinstance(instrument, LiveEncoding):
            return instrument.encode_stream().process
        raise UserError(
            f"this {instrument.system} instrument cannot follow a microphone: of the shipped "
            "instruments, try violin_48k or drums"
        )

    def _transform(self, block: np.ndarray) -> np.ndarray:
        edits, declared, curves = self.edits, self.edits.instrument.controls, self._encode(block)
        if edits.values or edits.shifts:
            curves = edits.apply(curves, seconds=self._frames / edits.instrument.frame_rate)
        curves = as_curves(declared, {name: declared[name].limit(x) for name, x in curves.items()})
        return self._out.process(
            np.asarray(self._stream.advance(take_frames(curves, 0, self._frames)))
        )

    def work(self) -> bool:
        """Transforms one block. False if none is waiting."""
        while self._heard:
            self._waiting = np.append(self._waiting, self._in.process(self._heard.popleft()))
        most = round(_MOST_WAITING_SECONDS * self.edits.instrument.sample_rate) + self._size
        if len(self._waiting) < self._size:
            return False
        block, self._waiting = np.split(self._waiting[-most:], [self._size])
        self._made.append(self._transform(block))
        return True

    def exchange(self, heard: np.ndarray) -> np.ndarray:
        """Takes the device's input, and gives as much output. It neither waits nor calls JAX."""
        self._heard.append(heard.copy())
        while self._made:
            self._unplayed = np.append(self._unplayed, self._made.popleft())
        samples = len(heard)
        if len(self._unplayed) < samples:  # What comes late plays late, so the reserve grows.
            self.dropouts += self._sounds
            self._sounds = False
            return np.zeros(samples, np.float32)
        # A rest shortens it again, to what blocks of another size than the device's need.
        block = self._size * self._rate / self.edits.instrument.sample_rate
        needed = samples if block == samples else samples + round(block)
        if np.abs(self._unplayed).max() < _QUIET_PEAK:
            self._unplayed = self._unplayed[-needed:]
        output, self._unplayed = np.split(self._unplayed, [samples])
        self._sounds = bool(np.abs(output).max() >= _QUIET_PEAK)
        return output
