"""Training Fader-RAVE: first the representation, and then the decoder against a discriminator."""

import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import dsp, parts
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Split
from neurosynth_jax.dsp import pqmf
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.errors import UserError, check_range, unknown, warn
from neurosynth_jax.evaluation.results import Evaluation, spaced
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.losses import hinge_discriminator, hinge_generator
from neurosynth_jax.losses.adversarial import feature_matching
from neurosynth_jax.nn import LatentDiscriminator, MultiScaleDiscriminator
from neurosynth_jax.nn.batching import apply_to_batch
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.nn.streaming import check_blocks_join
from neurosynth_jax.nn.weight_norm import with_gains, without_gains
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.fader_rave import (
    attributes,
    coupling,
    encoding,
    evaluate,
    examples,
    losses,
    model,
    prior,
)
from neurosynth_jax.systems.fader_rave.attributes import Curves, Descriptor, Meter
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.losses import ramp
from neurosynth_jax.systems.fader_rave.settings import Settings
from neurosynth_jax.training import devices
from neurosynth_jax.training.checks import MOST
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System

_AUTOENCODER = ("encoder", "decoder", "prior")
_LONGEST_PIECE_SECONDS = 5
_MOST_MEASURED = 2000
_PREVIEWS = 3
_LONGEST_LAG_SECONDS = 0.025

parts.register_part("latent_discriminator", LatentDiscriminator)
parts.register_part("multi_scale_discriminator", MultiScaleDiscriminator)


def settings_of(config: ConfigDict) -> Settings:
    rate = config.data.sample_rate
    bands = config.model.bands or (16 if rate > 24_000 else 8)
    hop = bands * math.prod(config.model.ratios)
    lag_seconds = (3 * hop + bands * pqmf.reach(bands)) / rate  # With a window of four frames.
    is_late = config.model.causal_encoder and lag_seconds > _LONGEST_LAG_SECONDS
    window = config.model.window or (2 if is_late else 4) * hop
    return parts.settings_of(Settings, config.model, sample_rate=rate, bands=bands, window=window)


def _discriminator(config: ConfigDict, of: str, **given: Any) -> Any:
    """The "latent" or the "audio" discriminator. It gets `audio_width` as `width`, and so on."""
    values = {key.removeprefix(f"{of}_"): x for key, x in config.discriminators.items()}
    return parts.module(f"discriminators.{of}", config.discriminators[of], values | given)


class FaderRaveSystem(System):
    """Its networks are the `encoder`, `decoder` and `prior`, the `fader`, and a `discriminator`."""

    name, title = "fader_rave", "Fader-RAVE"
    averaged, draws_on_host = _AUTOENCODER, True
    reading: ClassVar = {"soundfont": "hits"}
    ranges: ClassVar = {
        "train.representation_steps": (1, MOST),
        "discriminators.latent_width": (4, 1024),
        "discriminators.audio_scales": (1, 4),
        "examples.gain_db": (0, 40),
        "optimizer.learning_rate": (1e-12, math.inf),
        "loss.floor": (1e-12, math.inf),
        "loss.swap_*": (0, math.inf),
        "loss.b[ae]*": (0, math.inf),
    }

    @classmethod
    def check(cls, config: ConfigDict, descriptors: Mapping[str, Descriptor] | None = None) -> None:
        settings, loss, width = settings_of(config), config.loss, config.discriminators.audio_width
        Meter.of(settings, descriptors or {}).require_all("train")
        check_range(
            "examples.frames", config.examples.frames, max(2 * settings.window_reach + 2, 8), 4096
        )
        if config.examples.frames % 4:
            raise UserError(f"examples.frames is {config.examples.frames}: use a multiple of 4")
        _discriminator(config, "latent", attributes=1)
        if type(_discriminator(config, "audio")) is MultiScaleDiscriminator and width not in (
            1,
            2,
            4,
            8,
            16,
            32,
        ):
            raise UserError(f"discriminators.audio_width is {width}: use a power of two up to 32")
        for name in ("beta_warmup", "fader_warmup", "swap_warmup"):
            if len(loss[name]) != 2 or not 0 <= loss[name][0] <= loss[name][1]:
                raise UserError(f"loss.{name} is {loss[name]}: give its first step and its last")
        if not loss.sizes or any(n < 8 or n % 4 for n in (*loss.sizes, *loss.band_sizes)):
            raise UserError("loss.sizes and loss.band_sizes take multiples of 4, from 8 on")
        if loss.confusion not in losses.CONFUSIONS:
            raise unknown("loss.confusion", loss.confusion, losses.CONFUSIONS)
        decoder = model.decoder(settings)
        if parts.outside_parts([settings.decoder]):
            shapes = (1, -1, settings.latent_size + len(settings.attributes)), (1, -1, settings.hop)
            options: Any = {"causal": settings.causal, "reach": settings.decoder_reach}
            check_blocks_join(settings.decoder, decoder, shapes, **options)

    def __init__(
        self,
        config: ConfigDict,
        sounds: Sounds,
        descriptors: Mapping[str, Descriptor] | None = None,
    ) -> None:
        super().__init__(config, sounds)
        self.settings = settings = settings_of(config)
        self.meter = Meter.of(settings, descriptors or {})
        longest = _LONGEST_PIECE_SECONDS * settings.sample_rate
        self.split = Split.of(sounds, config.split, longest=longest)
        self._audio = [piece.audio for piece in self.split.train]
        measure = functools.partial(encoding.measure_window, self.meter)
        some = progress_bar(spaced(self._audio, _MOST_MEASURED), desc="Measuring", unit="sound")
        measured = [encoding.by_windows(settings, measure, audio) for audio in some]
        curves = {name: np.concatenate([one[name] for one in measured]) for name in measured[0]}
        self.statistics = coupling.with_covariances(settings, attributes.summarize(curves), curves)

        self.discriminator, self.fader = _discriminator(config, "audio"), None
        if settings.attributes and config.loss.fader_weight:
            given = {"attributes": len(settings.attributes), "classes": attributes.CLASSES}
            self.fader = _discriminator(config, "latent", axis_name=devices.AXIS, **given)
        chosen = {"decoder": settings.decoder, "discriminator": config.discriminators.audio}
        # RAVE's two train under weight normalisation. A user's own may start at zero.
        self._normalized = [name for name, x in chosen.items() if not parts.outside_parts([x])]

        first, second = (stage.steps for stage in self.stages())
        print(
            f"  {self.split.describe()}\nStages: {first:,} steps for the representation "
            f"(--config.train.representation_steps), then {second:,} adversarial ones"
        )
        if second > 2 * first:
            warn("the encoder stops learning early: raise train.representation_steps too")

    def _initialize(self, key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each network's parameters, and its batch statistics."""
        keys, settings = jax.random.split(key, 3), self.settings
        params = model.initial_weights(settings, keys[0])
        stats = {"encoder": params.pop("batch_stats")}
        audio = jnp.zeros(self.config.examples.frames * settings.hop)
        params["discriminator"] = self.discriminator.init(keys[1], audio)["params"]
        if self.fader:
            fader = self.fader.init(
                keys[2], jnp.zeros((1, 1, settings.latent_size)), learning=False
            )
            params["fader"], stats["fader"] = fader["params"], fader.get("batch_stats", {})
        return params, stats

    def init(self, key: jax.Array) -> State:
        params, stats = draw_weights(self._initialize, np.random.default_rng(self.config.seed))
        return {"params": self._with_gains(params), "batch_stats": stats}

    def start_from(self, instrument: Instrument) -> State:
        weights = jax.device_get(instrument.weights)
        return {
            "params": self._with_gains(weights),
            "batch_stats": {"encoder": weights["batch_stats"]},
        }

    def _with_gains(self, weights: Any) -> dict[str, Any]:
        return {
            name: with_gains(x) if name in self._normalized else x for name, x in weights.items()
        }

    def weights(self, params: Any, name: str) -> Any:
        """A network's plain weights."""
        return without_gains(params[name]) if name in self._normalized else params[name]

    def optimizer(self, network: str) -> optax.GradientTransformation:
        section = self.config.optimizer
        if network == "fader":
            return optax.chain(optax.add_decayed_weights(1e-4), optax.adam(section.fader_rate))
        if network == "discriminator":
            return named_optimizer(section, section.discriminator_rate, b1=0.5, b2=0.9)
        steps, share = (
            self.config.train.representation_steps,
            section.final_rate / section.learning_rate,
        )
        rate = optax.cosine_decay_schedule(section.learning_rate, steps, share)
        return named_optimizer(section, rate, clip_norm=section.clip_norm)

    def stages(self) -> list[Stage]:
        steps = self.config.train.steps
        first = min(self.config.train.representation_steps, steps)
        return [
            Stage("representation", first, self.represent, self.batch),
            Stage("adversarial", steps - first, self.fine_tune, self.batch),
        ]

    def batch(self, step: int, share: slice) -> Batch:
        settings, section, size = self.settings, self.config.examples, self.config.train.batch_size
        swappable = [name for name in settings.attributes if name not in self.meter.in_numpy]

        def example(row: int) -> Batch:  # With its random numbers, which XLA compiles slowly.
            rng = np.random.default_rng([self.config.seed, step, row])
            return {
                "audio": examples.draw_audio(section, self._audio, rng, settings),
                "normal": rng.standard_normal(
                    (2, section.frames, settings.latent_size), np.float32
                ),
                "white": 2 * rng.random((section.frames, settings.hop), np.float32) - 1,
                "swap": examples.draw_swap(swappable, rng, row=row, batch_size=size),
            }

        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(example, range(size)[share]))

    def represent(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Metrics]:
        """One step of representation learning: the autoencoder, then the latent discriminator."""
        section, step, stats = self.config.loss, state["step"], dict(state["batch_stats"])
        batch = batch if section.early_noise else batch | {"white": None}
        whole = self.meter(batch["audio"])
        curves = model.inner_curves(self.settings, whole)
        counts = attributes.is_sounding(self.statistics, curves["loudness"])
        labels: Any = self.fader and attributes.classes(self.settings, self.statistics, curves)

        def classify(params: Any, latent: jax.Array, *, learning: bool) -> Any:
            assert self.fader
            variables = {"params": params["fader"], "batch_stats": stats["fader"]}
            return self.fader.apply(variables, latent, learning=learning, mutable=["batch_stats"])

        def autoencoder_loss(params: Any) -> tuple[jax.Array, Metrics, Any]:
            posterior = self._infer(params, stats, batch["audio"], whole, learning=True)
            total, terms, _ = self._decoder_loss(params, posterior, curves, batch, step)
            terms["divergence"] = losses.divergence(posterior)
            total += section.beta * ramp(step, section.beta_warmup) * terms["divergence"]
            if self.fader:
                logits, _ = classify(params, posterior.draw(batch["normal"][:, 0]), learning=False)
                weight = section.fader_weight * ramp(step, section.fader_warmup)
                total += weight * losses.confusion(section.confusion, logits, labels, counts)
            return total, terms, posterior.batch_stats

        def fader_loss(params: Any) -> tuple[jax.Array, Any]:
            posterior = self._infer(params, stats, batch["audio"], whole, learning=False)
            logits, after = classify(params, posterior.draw(batch["normal"][:, 1]), learning=True)
            return losses.cross_entropy(logits, labels, counts), after["batch_stats"]

        state, (_, terms, stats["encoder"]) = self.descend(state, autoencoder_loss, *_AUTOENCODER)
        if self.fader:
            state, (terms["fader"], stats["fader"]) = self.descend(state, fader_loss, "fader")
        return state | {"batch_stats": stats}, terms

    def fine_tune(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Metrics]:
        """One step of the decoder and of the discriminator, each against the other as it was."""
        section, before, whole = self.config.loss, state["params"], self.meter(batch["audio"])
        posterior = self._infer(before, state["batch_stats"], batch["audio"], whole, learning=False)
        curves, size = model.inner_curves(self.settings, whole), len(batch["audio"])

        def decode(params: Any) -> tuple[jax.Array, Metrics, jax.Array]:
            return self._decoder_loss(params, posterior, curves, batch, state["step"])

        def discriminate(given: Any) -> tuple[jax.Array, ...]:
            """The discriminator's hinge loss, the decoder's, and their features' distance."""
            both = jnp.concatenate([self._target(batch), given["fake"]])
            scales = apply_to_batch(self.discriminator, self.weights(given, "discriminator"), both)
            if not (isinstance(scales, list | tuple) and isinstance(scales[0], list | tuple)):
                raise UserError("discriminators.audio must return a list of layers for each scale")
            pairs = [([x[:size] for x in maps], [x[size:] for x in maps]) for maps in scales]
            return (
                jnp.stack([hinge_discriminator(a[-1], b[-1]) for a, b in pairs]).sum(),
                jnp.stack([hinge_generator(b[-1]) for _, b in pairs]).sum(),
                jnp.stack([feature_matching(a, b) for a, b in pairs]).sum(),
            )

        decoded = self.once(decode, before, "decoder", "prior")
        fake = {"fake": decoded(before)[2]}
        judged = self.once(discriminate, before | fake, "discriminator", "fake")

        def decoder_loss(params: Any) -> tuple[jax.Array, Metrics]:
            total, terms, audio = decoded(params)
            _, adversarial, features = judged(params | {"fake": audio})
            total += section.adversarial_weight * adversarial + section.feature_weight * features
            return total, terms | {"features": features}

        state, (_, terms) = self.descend(state, decoder_loss, "decoder", "prior")
        state, terms["discriminator"] = self.descend(
            state, lambda params: judged(params | fake)[0], "discriminator"
        )
        return state, terms

    def _infer(
        self, params: Any, stats: Any, audio: jax.Array, curves: Curves, *, learning: bool
    ) -> model.Posterior:
        weights = {"encoder": params["encoder"], "batch_stats": stats["encoder"]}
        return model.infer(self.settings, weights, audio, curves, learning=learning)

    def _decode(
        self, weights: Any, latent: jax.Array, curves: Curves, white: Any
    ) -> list[jax.Array]:
        """The sub-bands with and without their noise."""
        settings = self.settings
        knobs = attributes.decoder_inputs(settings, self.statistics, curves, latent)
        inputs = jnp.concatenate([latent, knobs], axis=2)
        bands, sown = model.decoder(settings).apply(
            {"params": weights}, inputs, white, mutable=[model.WAVE]
        )
        shape = len(latent), latent.shape[1] * settings.steps, settings.bands
        both = [
            parts.checked("model.decoder", bands, shape),
            *sown.get(model.WAVE, {}).get("bands", [bands]),
        ]
        if not settings.has_gain:
            return both
        before = jnp.full((len(latent), 1), SILENCE_DB)
        return [model.with_gain(settings, x, curves["loudness"], before) for x in both]

    def _target(self, batch: Batch) -> jax.Array:
        """The audio without its margins; a frame late for a causal decoder."""
        settings = self.settings
        margin, delay = settings.encoder_reach * settings.hop, settings.hop * settings.causal
        return batch["audio"][:, margin - delay : -margin - delay]

    def _decoder_loss(
        self, params: Any, posterior: model.Posterior, curves: Curves, batch: Batch, step: jax.Array
    ) -> tuple[jax.Array, Metrics, jax.Array]:
        """The loss that both stages share, its terms, and the reconstructed audio."""
        settings, section, plan, size = (
            self.settings,
            self.config.loss,
            batch["swap"],
            len(batch["audio"]),
        )
        given = [(posterior.draw(batch["normal"][:, 0]), curves, batch["white"])]
        if swaps := bool(section.swap_weight and plan["shares"]):
            wanted = losses.swap(curves, plan)
            given.append((given[0][0], wanted, batch["white"]))
        # As one batch, so that the decoder is compiled once.
        joined = jax.tree.map(lambda *halves: jnp.concatenate(halves), *given)
        bands, wave = self._decode(self.weights(params, "decoder"), *joined)
        audio, mean = dsp.pqmf_synthesis(bands), jax.lax.stop_gradient(posterior.mean)
        knobs = attributes.decoder_inputs(settings, self.statistics, curves, mean)
        terms = {
            "distance": losses.distance(section, bands[:size], audio[:size], self._target(batch)),
            "prior": prior.negative_log_likelihood(settings, params["prior"], mean, knobs),
        }
        total = terms["distance"] + terms["prior"]
        if section.waveform_weight:
            terms["waveform"] = losses.waveform_error(wave[:size], self._target(batch))
            total += section.waveform_weight * terms["waveform"]
        if swaps:
            terms["swap"] = losses.swap_error(
                section, self.meter, self.statistics, audio[size:], wanted, plan["shares"]
            )
            total += section.swap_weight * ramp(step, section.swap_warmup) * terms["swap"]
        return total, terms, audio[:size]

    def instrument(self, state: State) -> FaderRaveInstrument:
        networks = {name: self.weights(state["params"], name) for name in _AUTOENCODER}
        weights = jax.tree.map(to_half_precision, networks)
        weights |= {"batch_stats": state["batch_stats"]["encoder"], "statistics": self.statistics}
        return FaderRaveInstrument(self.settings, weights, descriptors=dict(self.meter.own))

    def preview(self, state: State) -> Preview:
        instrument, pieces = self.instrument(state), self.split.scored[:_PREVIEWS]
        sounds = (instrument.render(instrument.encode(piece.audio)) for piece in pieces)
        return Preview({f"held_out/{index}": audio for index, audio in enumerate(sounds)})

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        return evaluate.evaluate(self.instrument(state), self.split, preset=self.config.preset)
