"""A trained ICGAN as an instrument, with `loudness` and a control for each class."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.dsp.fourier import frame
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.errors import UserError
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Encoder, Encoding, Gestures, Vocoding
from neurosynth_jax.instrument.controls import Control, Controls, loudness_control, take_frames
from neurosynth_jax.instrument.stream import frame_noise, step_blocks
from neurosynth_jax.precision import in_32_bits
from neurosynth_jax.systems.icgan import features, hifigan, model, phase
from neurosynth_jax.systems.icgan.settings import GROUP, Settings

GESTURES = 8  # For each class.
_FARTHEST_TIMBRE = 10.0
_ENCODER_FRAMES = 100
_MOST_CLASSIFIED = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class IcganInstrument(Instrument, Encoding, Gestures, Vocoding):
    """ICGAN, with weights `generator`, `statistics` and, except for a CGAN, `encoder`."""

    vocoder: str | hifigan.Vocoder = "pghi"  # Not saved.

    system = "icgan"
    settings_type = Settings

    @property
    def streams(self) -> bool:
        return False

    @functools.cached_property
    def gestures(self) -> dict[str, np.ndarray]:
        if not self.settings.has_loudness:
            return {}
        stored = np.asarray(self.weights["statistics"]["gestures"])
        return dict(zip(self.settings.class_controls, stored, strict=True))

    @functools.cached_property
    def controls(self) -> dict[str, Control]:
        settings, declared = self.settings, {}
        if settings.kind == "lts":
            declared["timbre"] = Control(
                name="timbre",
                unit="",
                minimum=-_FARTHEST_TIMBRE,
                maximum=_FARTHEST_TIMBRE,
                default=np.zeros(settings.latent_size, np.float32),
                description="the latent of each frame",
            )
        if self.gestures:
            peaks = np.concatenate(list(self.gestures.values())).max(axis=1)
            usual = peaks.min() - 20, peaks.max()
            declared["loudness"] = loudness_control(round(np.median(peaks)), trained=usual)
        for name in settings.class_controls:
            declared[name] = Control(
                name=name,
                unit="",
                minimum=0,
                maximum=1,
                default=np.zeros((), np.float32),
                description="this class's share of the blend",
                group=GROUP,
            )
        return declared

    @property
    def hop(self) -> int:
        return int(self.settings.hop)

    @property
    def noise_size(self) -> int:
        return int(self.hop + self.settings.frame_noise + 2 * self.settings.drawn_size)

    @property
    def latency(self) -> int:
        return phase.latency(self.settings)

    @property
    def block_frames(self) -> int:
        """Enough frames to render one second in one block."""
        return math.ceil((self.sample_rate + self.latency) / self.hop)

    @property
    def parameter_count(self) -> int:
        return super().parameter_count - sum(x.size for x in self.weights["statistics"].values())

    def expected_weights(self) -> Any:
        settings = self.settings
        statistics = features.summarize(settings, [features.silence(settings, 1)])
        if settings.has_loudness:
            shape = len(settings.classes), GESTURES, settings.gesture_frames
            statistics["gestures"] = np.broadcast_to(np.float32(0), shape)
        return model.weight_shapes(settings) | {"statistics": statistics}

    @in_32_bits
    def with_vocoder(self, vocoder: str) -> Self:
        if vocoder in ("pghi", "griffin-lim"):
            return dataclasses.replace(self, vocoder=vocoder)
        settings = self.settings
        needed = hifigan.SAMPLE_RATE, hifigan.HOP, hifigan.BANDS
        if (settings.sample_rate, settings.hop, settings.bands) != needed:
            raise UserError(
                f"the vocoder {vocoder} needs a model at 16 kHz with a hop of 160 and 64 bands: "
                "use pghi or griffin-lim"
            )
        return dataclasses.replace(self, vocoder=hifigan.Vocoder.load(vocoder))

    def init(self) -> Any:
        settings = self.settings
        state = {"noise": phase.first_noise(settings), "spectra": phase.first_spectra(settings)}
        if settings.kind == "lts":
            return state
        z, begun = np.zeros(settings.drawn_size, np.float32), np.zeros((), np.float32)
        return state | {"hidden": model.first_state(settings, 1), "z": z, "begun": begun}

    def _image(self, state: Any, controls: Any, loudness: Any, noise: jax.Array) -> tuple[Any, Any]:
        settings, weights = self.settings, self.weights["generator"]
        if settings.kind == "lts":
            return state, model.decode_frames(settings, weights, controls["timbre"])
        fresh, pairs = jnp.split(noise, [settings.frame_noise], axis=1)
        radius, angle = jnp.split(pairs, 2, axis=1)
        drawn = jnp.sqrt(-2 * jnp.log((1 - radius) / 2)) * jnp.cos(np.pi * angle)  # Box–Muller.

        def hold(carried: Any, now: Any) -> Any:
            """Holds z while the sound lasts, and draws a new one after each silence."""
            z = jnp.where(carried[1] > 0, carried[0], now[0])
            return (z, (now[1] > SILENCE_DB).astype(np.float32)), z

        (z, begun), held = jax.lax.scan(hold, (state["z"], state["begun"]), (drawn, loudness))
        shares = jnp.stack([controls[name] for name in settings.class_controls], axis=1) + 1e-9
        blend = shares / shares.sum(axis=1, keepdims=True)
        if settings.spread:
            held, offsets = jnp.split(held, [settings.latent_size], axis=1)
            blend += settings.spread * offsets
        inputs = (x[:, None] for x in (held, blend, model.guides(settings, loudness, fresh)))
        image, hidden = model.generator(settings).apply(
            {"params": weights}, *inputs, state["hidden"]
        )
        return state | {"hidden": hidden, "z": z, "begun": begun}, jnp.squeeze(image, 1)

    def draft(self, state: Any, controls: Any, noise: jax.Array) -> tuple[Any, jax.Array]:
        """The first half of `step`: from controls to spectra that have the phases of noise."""
        loudness = controls.get("loudness", jnp.zeros(len(noise)))
        white, others = jnp.split(noise, [self.hop], axis=1)
        state, image = self._image(state, controls, loudness, others)
        mel = features.to_mel(self.weights["statistics"], image)
        later, spectra = phase.draft(self.settings, state["noise"], white, mel, loudness)
        # Silenced last, since the gradient of a silent mel would be 0 over 0.
        return state | {"noise": later}, jnp.where(loudness[None, :, None] > SILENCE_DB, spectra, 0)

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        state, spectra = self.draft(state, controls, noise)
        waiting, audio = phase.sound(self.settings, state["spectra"], spectra)
        return state | {"spectra": waiting}, audio

    def vocode(self, curves: Controls, starts: range, seed: int) -> Iterator[np.ndarray]:
        """Renders with the vocoder. PGHI is not in `step`: XLA and ONNX build its tree badly."""
        if self.vocoder == "griffin-lim":
            yield from step_blocks(self, curves, starts, seed)
            return
        settings, drafts = self.settings, self._drafts(curves, starts, seed)
        if isinstance(self.vocoder, hifigan.Vocoder):
            filters = settings.filters * math.sqrt(hifigan.WINDOW / settings.window)
            yield np.zeros(self.latency, np.float32)
            yield from self.vocoder.blocks(np.hypot(*spectra) @ filters for spectra in drafts)
            return
        waiting = phase.first_spectra(settings)
        for spectra in drafts:
            rephased = phase.rephase(settings, waiting, spectra)
            waiting, audio = jax.device_get(phase.sound(settings, waiting, rephased))
            yield audio

    def _drafts(self, curves: Controls, starts: range, seed: int) -> Iterator[np.ndarray]:
        state = self.init()
        for start in starts:
            controls = take_frames(curves, start, starts.step)
            state, spectra = _draft(
                self.settings, self.weights, state, controls, seed, np.uint32(start)
            )
            yield np.asarray(spectra)

    @property
    def encoder(self) -> Encoder | None:
        settings = self.settings
        margin = -(-settings.window // 2 // settings.hop)

        def loudness(audio: jax.Array) -> dict[str, jax.Array]:
            first = margin * self.hop - settings.window // 2
            frames = frame(audio[first:], size=settings.window, hop=self.hop)[:_ENCODER_FRAMES]
            frames *= settings.hann_window.astype(np.float32)[None]
            power = jnp.sum(frames**2, axis=1) / np.float32(np.sum(settings.hann_window**2))
            return {"loudness": jnp.log(jnp.maximum(power, 1e-13)) * (10 / math.log(10))}

        return Encoder(loudness, _ENCODER_FRAMES, margin) if settings.has_loudness else None

    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        for audio in sounds:
            measured = features.measure(
                self.settings, remove_hum(audio, sample_rate=self.sample_rate).audio
            )
            controls = {"loudness": measured.loudness} if self.settings.has_loudness else {}
            yield controls | (self._recognize(measured) if "encoder" in self.weights else {})

    def _recognize(self, measured: features.Features) -> Controls:
        """Class weights from the sound's loudest stretches; for LTS, a latent for each frame."""
        settings, count = self.settings, len(measured.loudness)
        rest = features.silence(settings, -count % settings.frames)
        whole = features.Features(*map(np.concatenate, zip(measured, rest, strict=True)))
        image = features.to_image(settings, jax.device_get(self.weights["statistics"]), whole)
        images = image.reshape(-1, 1, settings.frames, settings.bands)
        encode = functools.partial(model.encode, settings, self.weights["encoder"])
        if settings.kind == "lts":
            latent = np.concatenate([encode(one)[0][0] for one in images])[:count]
            return {"timbre": self.controls["timbre"].limit(latent)}
        amplitudes = (10 ** (whole.loudness / 20)).reshape(len(images), -1).sum(axis=1)
        loudest = np.argsort(-amplitudes)[:_MOST_CLASSIFIED]
        mean = amplitudes[loudest] @ np.concatenate([encode(images[i])[0] for i in loudest])
        shares = np.maximum(mean - mean.min() * (len(mean) > 1), 1e-9) ** 4  # Mostly the winner.
        shares = np.round(shares / shares.sum(), 3).astype(np.float32)
        return dict(zip(settings.class_controls, map(np.array, shares), strict=True))


@functools.partial(jax.jit, static_argnums=0)
def _draft(settings: Settings, weights: Any, state: Any, curves: Any, seed: int, first: Any) -> Any:
    instrument = IcganInstrument(settings, weights)
    return instrument.draft(state, curves, frame_noise(instrument, curves, seed, first))
