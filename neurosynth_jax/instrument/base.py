"""The interface of every trained model."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.convolution import convolve_blocks
from neurosynth_jax.dsp.resampling import join_blocks, resample_blocks
from neurosynth_jax.errors import UserError, check_range, check_seed
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument import effects, model_file
from neurosynth_jax.instrument.controls import (
    Control,
    Controls,
    as_curves,
    count_frames,
    take_frames,
)
from neurosynth_jax.instrument.gestures import improvise
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.instrument.stream import Stream
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import as_mono, has_audio_suffix

_ABLE = {
    "encode": "it plays from its controls alone; every shipped instrument but winds can",
    "listen": "a Tone Transfer instrument can, such as violin",
    "stream": "use render; causal instruments can stream, such as violin and percussion",
}


class Encoder(NamedTuple):
    """`encode` as a pure function of a window of audio, which lets a browser do it."""

    function: Callable[[jax.Array], dict[str, jax.Array]]
    frames: int  # Of the controls that it gives.
    margin: int  # The frames of audio that it takes before those, and again after them.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Instrument(abc.ABC):
    """Weights, a sample rate and declared controls: `encode`, edit, then `render`.

    A system supplies `controls`, `hop` and a pure `step`; rendering, streaming and saving follow.
    """

    settings: Any  # A frozen `settings_type`, with a `sample_rate`: all that shapes the graph.
    weights: Any  # Nested dicts of arrays.
    about: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # Credits, training, ...
    added_presets: Mapping[str, Controls] = dataclasses.field(default_factory=dict)  # Not saved.

    system: ClassVar[str]
    settings_type: ClassVar[type]
    guesses_pitch: ClassVar[bool] = False  # `encode` hears one note, and can be told which.
    draws_samples: ClassVar[bool] = False  # Each from the last, so one rounding can change all.

    # What a system supplies.

    @property
    @abc.abstractmethod
    def abilities(self) -> frozenset[str]:
        """What it can do besides render and export: "encode", "stream" and "listen".

        One that listens takes its controls from `listening.listen`, so it encodes in a browser.
        """

    @property
    @abc.abstractmethod
    def controls(self) -> dict[str, Control]:
        """The declared controls, by name."""

    @property
    @abc.abstractmethod
    def hop(self) -> int:
        """Samples per frame of the controls."""

    @abc.abstractmethod
    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        """Pure synthesis of some frames, from `settings` and `weights` alone.

        Takes each control but the aliases as [frames, *shape], and noise as [frames, noise_size],
        uniform in [−1, 1). Returns the next state and audio [frames · hop].
        """

    @abc.abstractmethod
    def expected_weights(self) -> Any:
        """The shapes that `weights` must have, for checking a model file."""

    def init(self) -> Any:
        """The state before the first `step`."""
        return ()

    @property
    def noise_size(self) -> int:
        """Random numbers that `step` needs per frame."""
        return 0

    @property
    def latency(self) -> int:
        """Samples by which a stream lags its controls."""
        return 0

    @property
    def block_frames(self) -> int:
        """Frames that `render` takes at once. One size needs one compilation for any length."""
        return max(round(self.frame_rate), 1)

    @property
    def release_seconds(self) -> float:
        """How long a MIDI note sounds after its end."""
        return 0.06

    @property
    def presets(self) -> dict[str, Controls]:
        """Named settings of the controls."""
        return {**self.added_presets, **self._presets(), **self.added_presets}  # Those go first.

    def _presets(self) -> dict[str, Controls]:
        return {}

    @property
    def ranges(self) -> dict[str, Range]:
        """The pitch and loudness that `adapt` aims for."""
        return {}

    @property
    def encoder(self) -> Encoder | None:
        return None

    @property
    def gestures(self) -> dict[str, np.ndarray]:
        """For each control of a group, loudness curves [count, frames] that are typical of it."""
        return {}

    @property
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weights))

    def adapt(self, controls: Controls, audio: ArrayLike) -> tuple[Controls, list[str]]:
        """Fits what `encode` found in `audio` to this instrument, and says what it did."""
        return controls, []

    def draw(self, seed: int) -> Controls:
        """A new timbre at random, from a prior fitted to the learned ones."""
        raise UserError(f"this {self.system} instrument has no random timbres: notes has")

    def with_tracker(self, tracker: str) -> Self:
        """The same instrument, encoding with "swift-f0", "yin", "crepe" or "crepe-tiny"."""
        raise UserError(f"this {self.system} instrument has no choice of pitch tracker: violin has")

    def with_descriptors(self, descriptors: Mapping[str, Any]) -> Self:
        """The same instrument, with the functions of the user's own that it was trained with."""
        raise UserError(f"this {self.system} instrument takes no descriptors: leave them out")

    def with_vocoder(self, vocoder: str) -> Self:
        """The same instrument, with "pghi", "griffin-lim", or a HiFi-GAN's path or hub name."""
        raise UserError(f"this {self.system} instrument has no choice of vocoder: footsteps has")

    def room_response(self) -> np.ndarray:
        """The impulse response of the room that it was recorded in, at `sample_rate`."""
        raise UserError(f"this {self.system} instrument has no room, as violin has: use --reverb")

    def _at_rate(self, sample_rate: int) -> Self:
        """The same instrument, synthesising as near to `sample_rate` as it can without aliasing."""
        return self

    def _encode(self, sounds: Iterable[np.ndarray], pitch: float | None) -> Iterator[Controls]:
        raise NotImplementedError

    # What follows from it.

    @property
    def sample_rate(self) -> int:
        return int(self.settings.sample_rate)

    @property
    def frame_rate(self) -> float:
        """Frames of a control curve per second."""
        return self.sample_rate / self.hop

    @property
    def plain_seconds(self) -> float:
        """How long a sound lasts if nothing says: one gesture, or else one second."""
        return next((x.shape[1] / self.frame_rate for x in self.gestures.values()), 1.0)

    def frames_in(self, seconds: float) -> int:
        """How many frames cover that time; at least one."""
        return max(math.ceil(round(seconds * self.frame_rate, 6)), 1)

    def require(self, ability: str) -> None:
        """Raises `UserError` unless `ability` is among `abilities`."""
        if ability not in self.abilities:
            raise UserError(f"this {self.system} instrument cannot {ability}: {_ABLE[ability]}")

    def encode(self, audio: ArrayLike, *, pitch: float | None = None) -> Controls:
        """The controls that best reproduce mono audio at `sample_rate`.

        Where an instrument `guesses_pitch`, `pitch` overrules a guess if the sound bears that out.
        """
        return next(self.encode_many([audio], pitch=pitch))

    def encode_many(
        self, sounds: Iterable[ArrayLike], *, pitch: float | None = None
    ) -> Iterator[Controls]:
        """`encode` for each sound in turn, in batches where that is faster."""
        self.require("encode")
        if pitch is not None:
            if not self.guesses_pitch:
                raise UserError(f"this {self.system} instrument guesses no note: leave out pitch")
            check_range("pitch", pitch, 0, 127)
        return self._encode(map(as_mono, sounds), pitch)

    def improvise(
        self, controls: Mapping[str, ArrayLike], *, seconds: float, seed: int
    ) -> Controls:
        """What an instrument with `gestures` makes up, by the seed.

        That is a class if none has a share, and a curve for `loudness` if that is missing.
        """
        if not self.gestures:
            return {}
        check_seed(seed)
        names, made = list(self.gestures), {}
        shares = {name: self.controls[name].as_curve(controls.get(name, 0)) for name in names}
        if not any(curve.any() for curve in shares.values()):
            made[names[seed % len(names)]] = np.ones(1, np.float32)
        if "loudness" not in controls:
            frames = self.frames_in(seconds)
            made["loudness"] = improvise(self.gestures, shares | made, frames=frames, seed=seed)
        return made

    def render(
        self,
        controls: Mapping[str, ArrayLike] | None = None,
        *,
        seconds: float | None = None,
        seed: int = 0,
        sample_rate: int | None = None,
        reverb: float = 0,
        room: bool = False,
    ) -> np.ndarray:
        """Audio as float32 [samples].

        Args:
            controls: Constants, or curves at `frame_rate`. A missing one takes its default,
                unless `improvise` has better, and a curve that ends early holds its last value.
            seconds: By default the length of the longest curve, or without one `plain_seconds`.
            seed: Chooses the noise.
            sample_rate: Of the result; by default the instrument's.
            reverb: The share of the stock reverb, from 0 to 1.
            room: Adds the reverb that was learned from the recordings.
        """
        blocks = self.render_blocks(
            controls, seconds=seconds, seed=seed, sample_rate=sample_rate, reverb=reverb, room=room
        )
        return join_blocks(blocks)

    def render_blocks(
        self,
        controls: Mapping[str, ArrayLike] | None = None,
        *,
        seconds: float | None = None,
        seed: int = 0,
        sample_rate: int | None = None,
        reverb: float = 0,
        room: bool = False,
    ) -> Iterator[np.ndarray]:
        """`render` as consecutive blocks, in constant memory."""
        controls = {} if controls is None else controls
        curves = as_curves(self.controls, controls)
        if seconds is None:
            has_curve = any(self.controls[name].is_curve(v) for name, v in controls.items())
            seconds = count_frames(curves) / self.frame_rate if has_curve else self.plain_seconds
        limits.check_seconds(seconds)
        rate = self.sample_rate if sample_rate is None else sample_rate
        limits.check_sample_rate(rate)
        check_range("reverb", reverb, 0, 1)
        voice = self._at_rate(rate)
        curves |= self.improvise(controls, seconds=seconds, seed=seed)
        blocks = voice.synthesize(curves, seconds=seconds, seed=seed, frames=voice.block_frames)
        blocks = voice.finish(blocks, seconds=seconds, sample_rate=rate, room=room)
        return iter(effects.add_reverb(blocks, reverb, sample_rate=rate))

    def synthesize(
        self, curves: Controls, *, seconds: float, seed: int, frames: int
    ) -> Iterator[np.ndarray]:
        """The dry sound of complete curves, `frames` at a time, with the latency taken out."""
        check_seed(seed)
        samples = math.ceil(round(seconds * self.sample_rate, 6))
        starts = range(0, math.ceil((samples + self.latency) / self.hop), frames)
        blocks = self._blocks(as_curves(self.controls, curves), starts, seed)
        return _trim(blocks, self.latency, samples)

    def _blocks(self, curves: Controls, starts: range, seed: int) -> Iterator[np.ndarray]:
        stream = Stream(self, seed=seed)
        blocks = (stream.advance(take_frames(curves, start, starts.step)) for start in starts)
        # Each block is fetched once the next has been started, so that the device never waits.
        return (np.asarray(block) for block, _ in itertools.pairwise(itertools.chain(blocks, [()])))

    def finish(
        self, blocks: Iterator[np.ndarray], *, seconds: float, sample_rate: int, room: bool
    ) -> Iterator[np.ndarray]:
        """Brings dry blocks to just `seconds` at `sample_rate`, through the room if asked."""
        if room:
            blocks = _trim(blocks, 0, math.ceil(seconds * self.sample_rate))
            blocks = convolve_blocks(blocks, self.room_response())
        blocks = resample_blocks(blocks, from_rate=self.sample_rate, to_rate=sample_rate)
        return _trim(blocks, 0, max(round(seconds * sample_rate), 1))

    def with_presets(self, presets: Mapping[str, Controls]) -> Self:
        """The same instrument, with these before its own presets."""
        return dataclasses.replace(self, added_presets={**presets, **self.added_presets})

    def stream(self, *, seed: int = 0) -> Stream:
        """A player that takes controls block by block."""
        self.require("stream")
        return Stream(self, seed=seed)

    def save(self, path: PathLike) -> None:
        """Writes the model file that `load` reads."""
        if has_audio_suffix(Path(path)):
            raise UserError(f"{path} names audio: end it in .safetensors, or use write_audio")
        settings = dataclasses.asdict(self.settings)
        model_file.write(path, model_file.Contents(self.system, settings, self.about, self.weights))

    def __repr__(self) -> str:
        return f"<{self.system} instrument at {self.sample_rate} Hz: {', '.join(self.controls)}>"


def _trim(blocks: Iterable[np.ndarray], skip: int, samples: int) -> Iterator[np.ndarray]:
    """Exactly `samples` samples after the first `skip`, with zeros if the blocks fall short."""
    for block in blocks:
        kept = block[skip : skip + samples]
        skip, samples = max(skip - len(block), 0), samples - len(kept)
        yield kept
    yield np.zeros(samples, np.float32)
