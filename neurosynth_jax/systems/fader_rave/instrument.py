"""A trained Fader-RAVE as an instrument, with `timbre` and a knob for each attribute."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from neurosynth_jax import dsp
from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.dsp import pqmf
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import (
    Coupled,
    CpuTuned,
    CustomDescriptors,
    Encoder,
    LiveEncoding,
)
from neurosynth_jax.instrument.controls import Control, Controls, as_curves, loudness_control
from neurosynth_jax.instrument.encoding_stream import EncodingStream
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.nn.initializers import zeros_like
from neurosynth_jax.nn.temporal import HISTORY
from neurosynth_jax.systems.fader_rave import attributes, coupling, encoding, model, prior
from neurosynth_jax.systems.fader_rave.attributes import Descriptor, Meter
from neurosynth_jax.systems.fader_rave.settings import Settings

_FARTHEST_TIMBRE = 10.0
_LIVE_FRAMES = 8  # The most that a stream encodes in one call.
_DESCRIPTIONS = {
    "centroid": "brightness: the mean frequency of the spectrum",
    "bandwidth": "richness: how far the spectrum spreads around its centroid",
    "sharpness": "how piercing it is",
    "boominess": "how much the bass booms",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FaderRaveInstrument(Instrument, CpuTuned, LiveEncoding, Coupled, CustomDescriptors):
    """Fader-RAVE, with weights `encoder`, `batch_stats`, `decoder`, `prior` and `statistics`."""

    descriptors: Mapping[str, Descriptor] = dataclasses.field(default_factory=dict)  # Not saved.

    system = "fader_rave"
    settings_type = Settings
    keeps_channels = True

    @property
    def streams(self) -> bool:
        return bool(self.settings.causal)

    @functools.cached_property
    def meter(self) -> Meter:
        return Meter.of(self.settings, self.descriptors)

    def with_descriptors(self, descriptors: Mapping[str, Descriptor]) -> Self:
        Meter.of(self.settings, descriptors)
        return dataclasses.replace(self, descriptors=dict(descriptors))

    @functools.cached_property
    def controls(self) -> dict[str, Control]:
        timbre = Control(
            name="timbre",
            unit="",
            minimum=-_FARTHEST_TIMBRE,
            maximum=_FARTHEST_TIMBRE,
            default=np.zeros(self.settings.latent_size, np.float32),
            description="the latent; wherever it is exactly 0, the prior makes one up",
        )
        return {"timbre": timbre} | {name: self._knob(name) for name in self.settings.attributes}

    def _knob(self, name: str) -> Control:
        known = jax.device_get(self.weights["statistics"][name])
        default = float(f"{known['default'][0]:.2g}")
        usual = (float(known["usual"][0]), float(known["usual"][1]))
        if name == "loudness":
            return loudness_control(default, trained=usual)
        low, high = attributes.knob_range(self.settings, name, known["extremes"])
        return Control(
            name=name,
            unit="Hz" if name in ("centroid", "bandwidth") else "",
            minimum=low,
            maximum=high,
            default=np.array(np.clip(default, low, high), np.float32),
            description=_DESCRIPTIONS.get(name, "a descriptor of the trainer's own"),
            trained=usual,
        )

    @property
    def hop(self) -> int:
        return int(self.settings.hop)

    @property
    def noise_size(self) -> int:
        return int(self.hop + self.settings.latent_size)

    @property
    def latency(self) -> int:
        bands = self.settings.bands
        if self.settings.causal:
            return int(self.hop + bands * pqmf.reach(bands))
        return int(self.hop * self.settings.decoder_reach)

    @property
    def block_frames(self) -> int:
        # Without causality, each block decodes its neighbourhood again.
        return 64 if self.settings.causal else 16 * int(self.settings.decoder_reach)

    @property
    def parameter_count(self) -> int:
        networks = [self.weights[name] for name in ("encoder", "decoder", "prior")]
        return sum(leaf.size for leaf in jax.tree.leaves(networks))

    def expected_weights(self) -> Any:
        curves = {name: np.array([1.0, 2.0]) for name in ("loudness", *self.settings.attributes)}
        statistics = coupling.with_covariances(self.settings, attributes.summarize(curves), curves)
        return model.weight_shapes(self.settings) | {"statistics": statistics}

    def _decode(self, history: Any, inputs: Any, white: Any, present: Any = None) -> Any:
        variables = {"params": self.weights["decoder"], HISTORY: history}
        decoder = model.decoder(self.settings, present)
        bands, after = decoder.apply(variables, inputs, white, mutable=[HISTORY])
        return bands, after.get(HISTORY, {})

    def init(self) -> Any:
        settings = self.settings
        frames = 1 if settings.causal else 2 * settings.decoder_reach
        width = settings.latent_size + len(settings.attributes)
        recent = {
            "inputs": np.zeros((1, frames, width), np.float32),
            "white": np.zeros((1, frames, self.hop), np.float32),
            "loudness": np.full((1, frames), SILENCE_DB, np.float32),
            "present": np.zeros((1, frames), np.float32),
        }
        state = {"prior": prior.first_state(settings)}
        if not settings.causal:
            return state | {"recent": recent}
        shapes = jax.eval_shape(self._decode, {}, recent["inputs"], recent["white"])[1]
        return state | {
            "history": zeros_like(shapes),
            "bands": np.zeros((1, 2 * pqmf.reach(settings.bands), settings.bands), np.float32),
            "loudness": recent["loudness"],
        }

    def step(
        self, state: Any, controls: dict[str, jax.Array], noise: jax.Array
    ) -> tuple[Any, jax.Array]:
        settings, weights, frames = self.settings, self.weights, len(noise)
        timbre, (white, prior_noise) = controls["timbre"], jnp.split(noise, [self.hop], axis=1)
        knobs = attributes.decoder_inputs(settings, weights["statistics"], controls, timbre)
        prior_state, timbre = prior.fill_in(
            settings, weights["prior"], state["prior"], timbre, knobs, prior_noise
        )
        now = {
            "inputs": jnp.concatenate([timbre, knobs], axis=1)[None],
            "white": white[None],
            "loudness": controls.get("loudness", jnp.zeros(frames))[None],
        }
        decode = self._decode_causal if settings.causal else self._decode_windowed
        after, audio = decode(state, now)
        return after | {"prior": prior_state}, audio[0]

    def _decode_causal(self, state: Any, now: dict[str, jax.Array]) -> tuple[Any, jax.Array]:
        """Decodes causally, carrying each convolution's history from block to block."""
        bands, after = self._decode(state["history"], now["inputs"], now["white"])
        if self.settings.has_gain:
            bands = model.with_gain(self.settings, bands, now["loudness"], state["loudness"])
        tail, audio = pqmf.pqmf_synthesis_step(state["bands"], bands)
        return {
            "history": after,
            "bands": tail,
            "loudness": now["loudness"][:, -1:],
        }, audio

    def _decode_windowed(self, state: Any, now: dict[str, jax.Array]) -> tuple[Any, jax.Array]:
        """Decodes windows that overlap by the receptive field, so blocks join exactly."""
        now = now | {"present": jnp.ones_like(now["loudness"])}
        window = {name: jnp.concatenate([x, now[name]], 1) for name, x in state["recent"].items()}
        bands = self._decode({}, window["inputs"], window["white"], window["present"][0])[0]
        if self.settings.has_gain:
            bands = model.with_gain(self.settings, bands, window["loudness"], None)
        frames = now["loudness"].shape[1]
        audio = model.middle(dsp.pqmf_synthesis(bands), self.latency, frames * self.hop)
        return {"recent": {name: x[:, frames:] for name, x in window.items()}}, audio

    def _encode_window(self, audio: Any) -> dict[str, jax.Array]:
        return encoding.encode_window(self.meter, self.weights, audio)

    @property
    def encoder(self) -> Encoder | None:
        if self.meter.missing or self.meter.in_numpy:
            return None
        return Encoder(self._encode_window, encoding.FRAMES, self.settings.encoder_reach)

    def encode_stream(self) -> EncodingStream:
        settings = self.settings
        if not settings.causal_encoder:
            raise unable(self.system, "live")
        self.meter.require_all("neurosynth_jax.load")
        return EncodingStream(
            Encoder(self._encode_window, _LIVE_FRAMES, settings.encoder_reach),
            self.controls,
            hop=self.hop,
            lookahead=settings.lookahead,
        )

    def couple(
        self, controls: Mapping[str, ArrayLike], changes: Mapping[str, ArrayLike]
    ) -> Controls:
        before, changed = (as_curves(self.controls, x) for x in (controls, changes))
        after = before | {name: changed[name] for name in changes}
        statistics = self.weights["statistics"]
        moved = coupling.followers(self.settings, statistics, before, after, changes)
        return after | {name: self.controls[name].limit(x) for name, x in moved.items()}

    def encode_each(self, sounds: Iterable[np.ndarray]) -> Iterator[Controls]:
        self.meter.require_all("neurosynth_jax.load")
        for audio in sounds:
            audio = remove_hum(audio, sample_rate=self.sample_rate).audio
            curves = encoding.by_windows(self.settings, self._encode_window, audio)
            yield {name: control.limit(curves[name]) for name, control in self.controls.items()}
