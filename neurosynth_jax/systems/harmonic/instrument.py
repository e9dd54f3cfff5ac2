"""A trained Harmonic PCINR as an instrument: any note, at any pitch, for any length."""

import collections
import functools
import itertools
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.errors import warn
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import CpuTuned, KeyScaled, NoteEncoding, RandomTimbres
from neurosynth_jax.instrument.controls import Control, Controls, as_curves, pitch_control
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.limits import MAX_SECONDS
from neurosynth_jax.nn.initializers import shapes_of
from neurosynth_jax.precision import in_32_bits
from neurosynth_jax.systems.harmonic import analysis, inversion, sustain, synthesis
from neurosynth_jax.systems.harmonic import timbre as layout
from neurosynth_jax.systems.harmonic.model import initial_params
from neurosynth_jax.systems.harmonic.settings import NOTE_SECONDS, Settings

_PURPOSE = "this model is for a single pitched note"
_THREADS = min(os.cpu_count() or 1, 8)
_PRIOR_TEMPERATURE = 0.8
_MOST_KEY_GAIN = 30.0  # A note above Nyquist is only noise.


class HarmonicInstrument(Instrument, CpuTuned, KeyScaled, NoteEncoding, RandomTimbres):
    """The Harmonic PCINR. Its weights are the `network`; the `shared` latent, `stretch` and `home`
    pitch of each training instrument; and the `pitch_range` of the training notes.
    """

    system = "harmonic"
    settings_type = Settings

    @functools.cached_property
    def _known(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(x) for name, x in self.weights.items() if name != "network"}

    @functools.cached_property
    def _order(self) -> list[int]:
        """The training instruments' rows, with keyboards first because the first is the default."""
        names = dict(enumerate(self.about.get("instruments", ())))
        rows = range(len(self._known["shared"]))
        return sorted(rows, key=lambda row: not str(names.get(row)).startswith("keyboard"))

    @functools.cached_property
    def controls(self) -> dict[str, Control]:
        settings = self.settings
        tuned, phased = settings.tuned_partials - 1, settings.phased_partials
        timbre = layout.from_latent(settings, self._known["shared"][self._order[0]])
        rows: list[tuple[str, str, float, float, Any, str]] = [
            ("timbre", "", -100, 100, timbre, "the latent of a note, and its details"),
            ("gate", "", 0, 1, 1, "the key: a note begins at 1 and is let go at 0"),
            ("velocity", "MIDI", 0, 127, synthesis.PLAIN_VELOCITY, "softer is quieter and duller"),
            ("stretch", "", 0, 200, 0, "inharmonicity at the timbre's pitch, in 1e-4"),
            ("tuning", "cents", -14_400, 14_400, np.zeros(tuned + settings.modes),
             "of the partials from the second on, and then of the modes"),
            ("phase", "turns", -1, 1, np.zeros(phased + settings.modes),
             "of the lowest partials, and then of the modes"),
            ("onset", "s", 0, MAX_SECONDS, 0, "from the key's press to the note's beginning"),
            ("length", "s", 0, MAX_SECONDS, MAX_SECONDS, "the note is let go after this at most"),
        ]  # fmt: skip
        declared = {"pitch": pitch_control(60, trained=tuple(self._known["pitch_range"]))}
        for name, unit, low, high, default, description in rows:
            declared[name] = Control(
                name=name,
                unit=unit,
                minimum=low,
                maximum=high,
                default=np.array(default, np.float32),
                description=description,
                varies=unit != "s",
                timing=unit == "s",
            )
        return declared

    def _whole(self, shared: np.ndarray, stretch: float, home: float) -> Controls:
        timbre = layout.from_latent(self.settings, shared, home=home)
        return {"timbre": timbre, "stretch": np.array(stretch), "pitch": np.array(round(home))}

    @property
    def presets(self) -> dict[str, Controls]:
        known = self._known
        names = self.about.get("instruments", ())
        return {
            names[row]: self._whole(known["shared"][row], known["stretch"][row], known["home"][row])
            for row in self._order
            if row < len(names)
        }

    def draw(self, seed: int) -> Controls:
        shared = self._known["shared"]
        # This mixture of the latents has their covariance, however few they are.
        shares = np.random.default_rng(seed).normal(size=len(shared)) / np.sqrt(len(shared))
        latent = shared.mean(axis=0) + _PRIOR_TEMPERATURE * shares @ (shared - shared.mean(axis=0))
        return self._whole(latent, 0, self._known["home"].mean())

    @property
    def hop(self) -> int:
        return int(self.settings.hop)

    @property
    def noise_size(self) -> int:
        return self.hop

    @property
    def latency(self) -> int:
        return self.hop

    @property
    def release_seconds(self) -> float:
        return 1.1

    @property
    def parameter_count(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.weights["network"]))

    def expected_weights(self) -> Any:
        count = max(len(self.weights["shared"]), 1)
        shapes = {"shared": (count, self.settings.shared_size), "pitch_range": (2,)}
        shapes |= {"stretch": (count,), "home": (count,)}
        network = shapes_of(functools.partial(initial_params, self.settings))
        return {"network": network} | {
            k: jax.ShapeDtypeStruct(v, jnp.float32) for k, v in shapes.items()
        }

    def init(self) -> Any:
        return synthesis.silence(self.settings)

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        return synthesis.step(self.settings, self.weights["network"], state, controls, noise)

    @in_32_bits
    def key_gains(self, controls: Controls, pitches: np.ndarray) -> np.ndarray:
        """They give every note the level that the timbre has at its own pitch."""
        first = {name: x[:1] for name, x in as_curves(self.controls, controls).items()}
        first["velocity"] = np.full(1, synthesis.PLAIN_VELOCITY, np.float32)
        home = (
            layout.PITCH_CENTRE
            + layout.PITCH_UNIT * layout.unpack(self.settings, first["timbre"][0]).home
        )
        keys = np.concatenate([home, pitches], dtype=np.float32)
        powers = np.asarray(
            quick_jit(_powers, 0)(self.settings, self.weights["network"], first, keys)
        )
        return np.sqrt((powers[0] + 1e-20) / (powers[1:] + 1e-20)).clip(max=_MOST_KEY_GAIN)

    def encode_each(
        self, sounds: Iterable[np.ndarray], pitch: float | None = None
    ) -> Iterator[Controls]:
        # One note is too small a job to share between cores, so each core takes a note.
        with ThreadPoolExecutor(_THREADS) as pool:
            running: collections.deque[Future[tuple[Controls, list[str]]]] = collections.deque()
            jobs = (pool.submit(self._invert, audio, pitch) for audio in sounds)
            running.extend(itertools.islice(jobs, 2 * _THREADS))  # None waits for a slower one.
            while running:
                controls, doubts = running.popleft().result()
                running.extend(itertools.islice(jobs, 1))
                for doubt in doubts:
                    warn(f"{doubt}: {_PURPOSE}")
                yield controls

    @in_32_bits
    def _invert(self, audio: np.ndarray, pitch: float | None) -> tuple[Controls, list[str]]:
        audio = remove_hum(audio, sample_rate=self.sample_rate).audio
        if peak(audio) < SILENT_PEAK:
            timbre = layout.from_latent(self.settings, np.zeros(1), level=-100)
            silent = {"timbre": timbre, "pitch": np.array(60, np.float32)}
            return silent, ["the sound is silent, and so is the result"]
        note, doubts = analysis.analyze(audio, self.settings, pitch=pitch), []
        if not note.is_single:
            doubts.append("the sound is noise, a chord or a bell, and may play badly")
        controls = inversion.invert(self.settings, self.weights, note)
        controls = {name: self.controls[name].limit(value) for name, value in controls.items()}
        if len(audio) - note.skipped_frames * self.hop - len(note.audio) > self.sample_rate / 2:
            controls, is_whole = sustain.follow(self, controls, audio, note)
            if not is_whole:
                doubts.append(
                    f"after the first {NOTE_SECONDS:g} s the sound is no longer that note"
                )
        return controls, doubts


def _powers(settings: Settings, network: Any, controls: Any, pitches: jax.Array) -> jax.Array:
    def power(pitch: jax.Array) -> jax.Array:
        return synthesis.opening_power(settings, network, {**controls, "pitch": pitch[None]})

    return jax.vmap(power)(pitches)
