"""The interface of every trained model."""

import abc
import dataclasses
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax.dsp.resampling import join_blocks
from neurosynth_jax.errors import UserError
from neurosynth_jax.files import PathLike
from neurosynth_jax.instrument import applying, capabilities, model_file, rendering
from neurosynth_jax.instrument.controls import Control, Controls
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.instrument.stream import Stream
from neurosynth_jax.io.audio import has_audio_suffix


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Instrument(abc.ABC):
    """Settings, weights, declared controls, and a pure `init` and `step`.

    Rendering, streaming, saving, MIDI and export follow from those. All else, such as `encode`,
    is one of the `capabilities`. docs/your-own-model.md builds a subclass.

    Attributes:
        settings: A frozen dataclass with a `sample_rate`: all that shapes the computation.
        weights: Nested dicts of arrays.
        about: Any JSON, such as a `credit`.
    """

    settings: Any
    weights: Any
    about: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    system: ClassVar[str]  # The name under which a model file finds its class.
    settings_type: ClassVar[type]

    # What a subclass supplies. A class attribute may stand for any of these properties.

    @property
    @abc.abstractmethod
    def controls(self) -> dict[str, Control]:
        """The declared controls, by name."""

    @property
    @abc.abstractmethod
    def hop(self) -> int:
        """Samples in a frame of the controls."""

    def init(self) -> Any:
        """The state before the first `step`."""
        return ()

    @abc.abstractmethod
    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        """Pure synthesis of some frames, from `settings` and `weights` alone.

        Takes each control but the aliases as [frames, *shape], and noise as [frames, noise_size],
        uniform in [−1, 1). Returns the next state and audio [frames · hop].
        """

    # What it may change.

    @property
    def noise_size(self) -> int:
        """Random numbers that `step` needs for each frame."""
        return 0

    @property
    def latency(self) -> int:
        """Samples by which `step` lags its controls. `render` takes them out."""
        return 0

    @property
    def streams(self) -> bool:
        """False if it needs so much of the future that it is of no use live."""
        return True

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
        return {}

    @property
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weights))

    def expected_weights(self) -> Any:
        """The shapes that a model file's weights must have; by default any."""
        return self.weights

    # What follows from it.

    @property
    def sample_rate(self) -> int:
        return int(self.settings.sample_rate)

    @property
    def frame_rate(self) -> float:
        """Frames of a control curve per second."""
        return self.sample_rate / self.hop

    @property
    def abilities(self) -> frozenset[str]:
        """Which of "encode", "stream" and "listen" (follow a melody in a browser) it can do."""
        can = {
            "encode": isinstance(self, capabilities.Encoding),
            "listen": isinstance(self, capabilities.PitchTracking),
            "stream": self.streams,
        }
        return frozenset(name for name in can if can[name])

    def frames_in(self, seconds: float) -> int:
        """How many frames cover that time; at least one."""
        return max(math.ceil(round(seconds * self.frame_rate, 6)), 1)

    def render(
        self,
        controls: Mapping[str, ArrayLike] | None = None,
        *,
        seconds: float | None = None,
        seed: int = 0,
        sample_rate: int | None = None,
        reverb: float = 0,
        room: bool = False,
        stretch: float = 1,
        transpose: float = 0,
    ) -> np.ndarray:
        """Audio as float32 [samples].

        Args:
            controls: Constants, or curves at `frame_rate`. A missing one takes its default, and
                a curve that ends early holds its last value.
            seconds: By default the length of the longest curve; without one, about a second.
            seed: Chooses the noise.
            sample_rate: Of the result; by default the instrument's.
            reverb: The share of the stock reverb, from 0 to 1.
            room: Adds the reverb that was learned from the recordings.
            stretch, transpose: For a framed PCINR: how many times as long it lasts at the same
                pitch, and by how many semitones it rises at the same length.
        """
        effects = {"reverb": reverb, "room": room, "stretch": stretch, "transpose": transpose}
        blocks = self.render_blocks(
            controls, seconds=seconds, seed=seed, sample_rate=sample_rate, **effects
        )
        return join_blocks(blocks)

    def render_blocks(
        self, controls: Mapping[str, ArrayLike] | None = None, **options: Any
    ) -> Iterator[np.ndarray]:
        """`render` as consecutive blocks, in constant memory."""
        return rendering.render_blocks(self, {} if controls is None else controls, **options)

    def apply(
        self,
        controls: Mapping[str, ArrayLike] | None = None,
        *,
        seconds: float | None = None,
        seed: int = 0,
        weights: Any = None,
    ) -> jax.Array:
        """`render` as a pure function, for `jit`, `vmap` and `grad`.

        `weights` stand in for the instrument's own. A traced value is limited to its range without
        a warning. An ICGAN gets its phases from Griffin-Lim, since only the host can do PGHI.
        """
        return applying.apply(self, {} if controls is None else controls, seconds, seed, weights)

    def invert(
        self, audio: ArrayLike, controls: Mapping[str, ArrayLike] | None = None, **options: Any
    ) -> Controls:
        """All the controls, with the free ones moved until `apply` matches mono audio.

        It takes steps of Adam within their ranges, and keeps the start if that matches better.

        Args:
            audio: At `sample_rate`.
            controls: The start; by default what `encode` finds, or else the defaults. A constant
                stays one, and a curve moves frame by frame.
            free: The names of those that move; by default all that have a gradient.
            loss: `loss(estimate, target)`; by default the multi-scale spectral loss.
            prior: `prior(controls)`, a scalar that is added to it.
            mask: Booleans like the audio. Where it is false, both sounds count as silent.
            steps: By default 200.
            rates: By name, about how far a control moves in a step, in its unit.
            seed: Of the noise, as in `render`.
        """
        from neurosynth_jax.instrument import matching  # Playing need not wait for Optax.

        return matching.invert(self, audio, controls, **options)

    def for_rate(self, sample_rate: int) -> "Instrument":
        """The instrument that encodes a recording of that rate. Most have one rate for all."""
        return self

    def stream(self, *, seed: int = 0) -> Stream:
        """A player that takes controls block by block, on the CPU, whose round trip is shortest."""
        if "stream" not in self.abilities:
            raise unable(self.system, "stream")
        return Stream(self, seed=seed, on_cpu=True)

    def adapt(self, controls: Controls, audio: ArrayLike) -> tuple[Controls, list[str]]:
        """What `encode` found in `audio`, fitted to this instrument, and a list of the changes."""
        return controls, []

    def save(self, path: PathLike) -> None:
        """Writes the model file that `load` reads."""
        if has_audio_suffix(Path(path)):
            raise UserError(f"{path} names audio: end it in .safetensors, or use write_audio")
        settings = dataclasses.asdict(self.settings)
        model_file.write(path, model_file.Contents(self.system, settings, self.about, self.weights))

    def __getattr__(self, name: str) -> Any:
        """Calling the method of a capability that it lacks says which instruments have it."""

        def refuse(*_: Any, **__: Any) -> NoReturn:
            raise unable(self.system, capabilities.FEATURE_OF_METHOD[name])

        return refuse if name in capabilities.FEATURE_OF_METHOD else self.__getattribute__(name)

    def __repr__(self) -> str:
        return f"<{self.system} instrument at {self.sample_rate} Hz: {', '.join(self.controls)}>"
