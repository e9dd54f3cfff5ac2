"""What an instrument may do beyond rendering. A class opts in by also inheriting from one."""

import abc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.compilation import QUICK, Options
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.articulation import Articulation
from neurosynth_jax.instrument.controls import Controls, as_curves
from neurosynth_jax.instrument.encoding_stream import Encoder, EncodingStream
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io.audio import as_masked, as_mono
from neurosynth_jax.precision import in_32_bits

# The feature that a caller asks for by each method, for the message of an instrument without it.
FEATURE_OF_METHOD = {
    "draw": "draw",
    "encode": "encode",
    "encode_many": "encode",
    "encode_stream": "live",
    "room_response": "room",
    "sample": "stretch",
    "with_descriptors": "descriptors",
    "with_inversion": "inversion",
    "with_tracker": "tracker",
    "with_vocoder": "vocoder",
}


class CpuTuned:
    """Says how a CPU runs its `step`. The default suits one of many small operations."""

    weights: Any

    @property
    def cpu_options(self) -> Options:
        return QUICK

    @property
    def cpu_weights(self) -> Any:
        """The weights in the form that `step` then gets."""
        return self.weights


class Encoding(abc.ABC):
    """Turns audio into controls. A subclass supplies `encode_each`."""

    system: ClassVar[str]
    keeps_channels: ClassVar[bool] = False  # True if what it renders stands for what it encoded.

    @abc.abstractmethod
    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        """The controls of each float32 [samples] sound in turn, which may be found in batches."""

    @property
    def encoder(self) -> Encoder | None:
        """The same work in a form that can be exported, if there is one."""
        return None

    def encode(
        self, audio: ArrayLike, *, pitch: float | None = None, mask: ArrayLike | None = None
    ) -> Controls:
        """The controls that best reproduce mono audio at `sample_rate`.

        For an instrument of single notes, `pitch` overrules its guess if the sound bears that out.
        With a boolean `mask` of the audio's shape, samples where it is false are restored first.
        """
        if mask is not None:
            from neurosynth_jax.analysis import damage, restoration  # Playing need not wait for it.

            sound, trusted = as_masked(audio, mask)
            gaps = damage.Damage(clipped=np.zeros_like(trusted), dropped=~trusted)
            audio = restoration.restore(sound, gaps, sample_rate=self.sample_rate)  # type: ignore[attr-defined]
        return next(self.encode_many([audio], pitch=pitch))

    @in_32_bits
    def encode_many(
        self, sounds: Iterable[ArrayLike], *, pitch: float | None = None
    ) -> Iterator[Controls]:
        """`encode` for each sound in turn, in batches where that is faster."""
        if pitch is None:
            return self.encode_each(map(as_mono, sounds))
        if not isinstance(self, NoteEncoding):
            raise unable(self.system, "note")
        check_range("pitch", pitch, 0, 127)
        return self.encode_each(map(as_mono, sounds), pitch)


class NoteEncoding(Encoding):
    """Encodes one note at a time, and can be told its pitch."""

    @abc.abstractmethod
    def encode_each(
        self, sounds: Iterable[np.ndarray], pitch: float | None = None
    ) -> Iterator[Controls]: ...


class Inversions(Encoding):
    """Has a choice of what `encode` moves."""

    @abc.abstractmethod
    def with_inversion(self, inversion: str) -> Self: ...


class LiveEncoding(Encoding):
    """May have a causal encoder."""

    @abc.abstractmethod
    def encode_stream(self) -> EncodingStream:
        """An encoder that takes audio block by block."""


class Coupled(abc.ABC):
    """May have knobs that overlap, so that those which are not set follow those which are."""

    @abc.abstractmethod
    def couple(
        self, controls: Mapping[str, ArrayLike], changes: Mapping[str, ArrayLike]
    ) -> Controls:
        """Curves of all the `controls` with the `changes`, and the other knobs moved along."""


class Adapting(abc.ABC):
    """Moves the controls of a foreign sound into the range that it was trained on."""

    @property
    @abc.abstractmethod
    def ranges(self) -> dict[str, Range]:
        """The pitch and loudness that `adapt` aims for."""


class PitchTracking(Encoding, Adapting):
    """Encodes a melody as pitch and loudness, which a browser can do with `listening.listen`."""

    @abc.abstractmethod
    def with_tracker(self, tracker: str) -> Self:
        """The same instrument, encoding with another of `tracking.TRACKERS`."""


class Articulated(abc.ABC):
    """May know how the notes of its recordings began, wavered and ended."""

    @property
    @abc.abstractmethod
    def articulation(self) -> Articulation: ...


class KeyScaled(abc.ABC):
    """Its level depends on the pitch, which playing it from keys evens out."""

    @abc.abstractmethod
    def key_gains(self, controls: Controls, pitches: np.ndarray) -> np.ndarray:
        """[pitches] factors, for the first frame of the other controls."""


class Vocoding(abc.ABC):
    """Makes spectra, and has a choice of how they become sound outside `step`."""

    @abc.abstractmethod
    def with_vocoder(self, vocoder: str) -> Self:
        """The same instrument, with the vocoder of that name or path."""

    @abc.abstractmethod
    def vocode(self, curves: Controls, starts: range, seed: int) -> Iterator[np.ndarray]:
        """Takes the place of `stream.step_blocks`."""


class Room(abc.ABC):
    """Has learned the room that it was recorded in."""

    @abc.abstractmethod
    def room_response(self) -> np.ndarray:
        """The impulse response, at `sample_rate`."""


class RandomTimbres(abc.ABC):
    @abc.abstractmethod
    def draw(self, seed: int) -> Controls:
        """A new timbre at random, from a prior fitted to the learned ones."""


class Gestures(abc.ABC):
    """Has typical loudness curves, which time a take that has no guide."""

    @property
    @abc.abstractmethod
    def gestures(self) -> dict[str, np.ndarray]:
        """For each control of a group, curves [count, frames] in dBFS."""


class CustomDescriptors(abc.ABC):
    """May have been trained with functions of the user's own, which no model file holds."""

    @abc.abstractmethod
    def with_descriptors(self, descriptors: Mapping[str, Any]) -> Self:
        """The same instrument, with those functions."""


class Oversampling(abc.ABC):
    """Can synthesise above its own sample rate."""

    @abc.abstractmethod
    def at_rate(self, sample_rate: int) -> Self:
        """The same instrument, synthesising as near to that rate as it can without aliasing."""


class Continuous(abc.ABC):
    """Its code is a function of time, with no sample rate, pace or pitch that must be kept."""

    @abc.abstractmethod
    def sample(
        self,
        curves: Controls,
        *,
        seconds: float,
        sample_rate: int,
        stretch: float,
        transpose: float,
        seed: int,
    ) -> Iterator[np.ndarray]:
        """Takes the place of `rendering.synthesize`, and gives at least `seconds`."""

    @abc.abstractmethod
    def blend(self, first: Controls, last: Controls, shares: np.ndarray) -> Controls:
        """For a morph: curves that are `shares` [frames] of the way from one code to the other."""


class Autoregressive:
    """Draws each sample from the last, so one rounding error changes all that follows.

    An export of it is checked block by block.
    """


def completed(instrument: Any, controls: Mapping[str, ArrayLike]) -> Controls:
    """A curve for every control. One that is missing has its default, or follows those given."""
    if isinstance(instrument, Coupled):
        return instrument.couple({}, controls)
    return as_curves(instrument.controls, controls)


def articulation_of(instrument: Any, *, plain: bool = False) -> Articulation:
    """Its own, unless it has none or `plain` is asked for."""
    if isinstance(instrument, Articulated) and not plain:
        return instrument.articulation
    return Articulation(release_seconds=instrument.release_seconds)
