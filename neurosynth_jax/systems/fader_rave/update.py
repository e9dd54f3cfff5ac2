"""A step of each stage: learning the representation, and adversarial fine-tuning."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax import dsp
from neurosynth_jax.dsp.loudness import SILENCE_DB
from neurosynth_jax.errors import check_range
from neurosynth_jax.losses import hinge_discriminator, hinge_generator
from neurosynth_jax.losses.adversarial import feature_matching
from neurosynth_jax.nn import LatentDiscriminator, MultiScaleDiscriminator
from neurosynth_jax.nn.initializers import draw_weights, shapes_of
from neurosynth_jax.nn.packing import pack, unpack
from neurosynth_jax.nn.weight_norm import with_gains, without_gains
from neurosynth_jax.systems.fader_rave import attributes, model, objective, prior
from neurosynth_jax.systems.fader_rave.attributes import Curves, Meter
from neurosynth_jax.systems.fader_rave.networks import WAVE, Decoder
from neurosynth_jax.systems.fader_rave.objective import Objective, ramp
from neurosynth_jax.systems.fader_rave.settings import Settings
from neurosynth_jax.training import devices, optimizers

State = dict[str, Any]
Batch = dict[str, Any]  # From `Run.batches`.
Measured = dict[str, jax.Array]
_IN_INSTRUMENT = ("encoder", "decoder", "prior")
_NORMALIZED = ("decoder", "discriminator")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer` section of configs/fader_rave.py, which explains each value."""

    learning_rate: float
    final_rate: float
    b1: float
    b2: float
    clip_norm: float
    fader_rate: float
    discriminator_rate: float
    averaging: float

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            high = 0.99999 if name in ("b1", "b2", "averaging") else math.inf
            check_range(f"optimizer.{name}", value, 1e-12 * (name == "learning_rate"), high)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Trainer:
    meter: Meter
    statistics: Any
    loss: Objective
    optimizer: Optimizer
    representation_steps: int
    fader_width: int
    discriminator: MultiScaleDiscriminator

    @property
    def settings(self) -> Settings:
        return self.meter.settings

    @property
    def _fader(self) -> LatentDiscriminator | None:
        count = len(self.settings.attributes)
        wanted = count and self.loss.fader_weight
        return (
            LatentDiscriminator(count, self.fader_width, attributes.CLASSES, devices.AXIS)
            if wanted
            else None
        )

    def _optimizer(self, name: str) -> optax.GradientTransformation:
        o = self.optimizer
        if name == "fader":
            return optax.chain(optax.add_decayed_weights(1e-4), optax.adam(o.fader_rate))
        if name == "discriminator":
            return optax.adam(o.discriminator_rate, 0.5, 0.9)
        return optimizers.cosine_adam(
            o.learning_rate,
            steps=max(self.representation_steps, 1),
            final_share=o.final_rate / o.learning_rate,
            b1=o.b1,
            b2=o.b2,
            clip_norm=o.clip_norm,
        )

    def _initialize(self, key: jax.Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each network's parameters, and its batch statistics."""
        keys = jax.random.split(key, 3)
        params = model.initial_weights(self.settings, keys[0])
        stats = {"encoder": params.pop("batch_stats")}
        params["discriminator"] = self.discriminator.init(keys[1], np.zeros((1, 16)))["params"]
        if self._fader:
            fader = self._fader.init(keys[2], np.zeros((1, 1, self.settings.latent_size)))
            params["fader"], stats["fader"] = fader["params"], fader["batch_stats"]
        return params, stats

    @functools.cached_property
    def shapes(self) -> dict[str, Any]:
        """The shapes of each network's parameters, for `unpack`."""
        params, _ = shapes_of(self._initialize)
        return params | {n: jax.eval_shape(with_gains, params[n]) for n in _NORMALIZED}

    def initial_state(self, seed: int) -> State:
        drawn, stats = draw_weights(self._initialize, np.random.default_rng(seed))
        params = {n: pack(with_gains(x) if n in _NORMALIZED else x) for n, x in drawn.items()}
        optimizer_state = {
            n: optimizers.zero_state(self._optimizer(n), x) for n, x in params.items()
        }
        return {
            "params": params,
            "batch_stats": stats,
            "average": {name: params[name] for name in _IN_INSTRUMENT if self.optimizer.averaging},
            "optimizer": optimizer_state,
            "step": np.int32(0),
        }

    def _plain(self, params: dict[str, Any], name: str) -> Any:
        unpacked = unpack(params[name], self.shapes[name])
        return without_gains(unpacked) if name in _NORMALIZED else unpacked

    def weights(self, state: State) -> dict[str, Any]:
        """The weights that the instrument keeps, averaged if averaging is on."""
        kept = {
            name: self._plain(state["average"] or state["params"], name) for name in _IN_INSTRUMENT
        }
        return kept | {"batch_stats": state["batch_stats"]["encoder"]}

    def _finish(self, state: State) -> State:
        step = state["step"] + 1
        memory = optimizers.average_memory(self.optimizer.averaging, step)
        latest = {name: state["params"][name] for name in state["average"]}
        average = optax.incremental_update(latest, state["average"], 1 - memory)
        return state | {"average": average, "step": step}

    def _infer(
        self, state: State, audio: jax.Array, curves: Curves, *, learning: bool
    ) -> model.Posterior:
        encoder, stats = self._plain(state["params"], "encoder"), state["batch_stats"]["encoder"]
        weights = {"encoder": encoder, "batch_stats": stats}
        return model.infer(self.settings, weights, audio, curves, learning=learning)

    def _decode(self, plain: Any, latent: jax.Array, curves: Curves, white: Any) -> list[jax.Array]:
        """The sub-bands with and without their noise."""
        settings = self.settings
        knobs = attributes.decoder_inputs(settings, self.statistics, curves, latent)
        inputs = jnp.concatenate([latent, knobs], axis=2)
        bands, sown = Decoder(settings).apply({"params": plain}, inputs, white, mutable=[WAVE])
        both = [bands, *sown[WAVE]["bands"]]
        if not settings.has_gain:
            return both
        before = jnp.full((len(latent), 1), SILENCE_DB)
        return [model.with_gain(settings, x, curves["loudness"], before) for x in both]

    def _target(self, batch: Batch) -> jax.Array:
        """The audio without its margins; a frame late for a causal decoder."""
        settings = self.settings
        margin, delay = settings.encoder_reach * settings.hop, settings.hop * settings.causal
        return batch["audio"][:, margin - delay : -margin - delay]

    def _decoder_losses(
        self, params: Any, posterior: model.Posterior, curves: Curves, batch: Batch, step: jax.Array
    ) -> tuple[jax.Array, jax.Array, Measured]:
        """The loss that both stages share, the reconstructed audio, and the loss's terms."""
        settings, plan, size = self.settings, batch["swap"], len(batch["audio"])
        given = [(posterior.draw(batch["normal"][:, 0]), curves, batch["white"])]
        if swaps := bool(self.loss.swap_weight and plan["shares"]):
            wanted = objective.swap(curves, plan)
            given.append((given[0][0], wanted, batch["white"]))
        # As one batch, so that the decoder is compiled once.
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *given)
        bands, wave = self._decode(self._plain(params, "decoder"), *joined)
        audio, mean = dsp.pqmf_synthesis(bands), jax.lax.stop_gradient(posterior.mean)
        knobs = attributes.decoder_inputs(settings, self.statistics, curves, mean)
        terms = {
            "distance": self.loss.distance(bands[:size], audio[:size], self._target(batch)),
            "prior": prior.negative_log_likelihood(
                settings, self._plain(params, "prior"), mean, knobs
            ),
        }
        total = terms["distance"] + terms["prior"]
        if self.loss.waveform_weight:
            terms["waveform"] = objective.waveform_error(wave[:size], self._target(batch))
            total += self.loss.waveform_weight * terms["waveform"]
        if swaps:
            terms["swap"] = objective.swap_error(
                self.loss, self.meter, self.statistics, audio[size:], wanted, plan["shares"]
            )
            total += self.loss.swap_weight * ramp(step, self.loss.swap_warmup) * terms["swap"]
        return total, audio[:size], terms

    def represent(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Measured]:
        """One step of representation learning: the autoencoder, then the latent discriminator."""
        settings, fader, step, audio = self.settings, self._fader, state["step"], batch["audio"]
        batch = batch if self.loss.early_noise else batch | {"white": None}
        whole = self.meter(audio)
        curves = model.inner_curves(settings, whole)
        counts = attributes.is_sounding(self.statistics, curves["loudness"])
        labels: Any = attributes.classes(settings, self.statistics, curves) if fader else None

        def classify(params: Any, latent: jax.Array, *, learning: bool) -> Any:
            assert fader
            stats = state["batch_stats"]["fader"]
            variables = {"params": self._plain(params, "fader"), "batch_stats": stats}
            return fader.apply(variables, latent, learning=learning, mutable=["batch_stats"])

        def autoencoder_loss(params: Any) -> tuple[jax.Array, Any]:
            posterior = self._infer(state | {"params": params}, audio, whole, learning=True)
            total, _, terms = self._decoder_losses(params, posterior, curves, batch, step)
            terms["divergence"] = objective.divergence(posterior)
            total += self.loss.beta * ramp(step, self.loss.beta_warmup) * terms["divergence"]
            if fader:
                latent = posterior.draw(batch["normal"][:, 0])
                logits = classify(state["params"], latent, learning=False)[0]
                weight = self.loss.fader_weight * ramp(step, self.loss.fader_warmup)
                total += weight * self.loss.confusion_of(logits, labels, counts)
            return total, (posterior.batch_stats, terms)

        params = {name: state["params"][name] for name in _IN_INSTRUMENT}
        gradients, (batch_stats, terms) = jax.grad(autoencoder_loss, has_aux=True)(params)
        state = optimizers.apply_gradients(self._optimizer, state, gradients)
        state["batch_stats"] = state["batch_stats"] | {"encoder": batch_stats}
        if fader:
            fresh = self._infer(state, audio, whole, learning=False).draw(batch["normal"][:, 1])

            def fader_loss(params: Any) -> tuple[jax.Array, Any]:
                logits, after = classify(params, fresh, learning=True)
                return objective.cross_entropy(logits, labels, counts), after["batch_stats"]

            own = {"fader": state["params"]["fader"]}
            found, gradients = jax.value_and_grad(fader_loss, has_aux=True)(own)
            terms["fader"], state["batch_stats"]["fader"] = found
            state = optimizers.apply_gradients(self._optimizer, state, gradients)
        return self._finish(state), terms

    def fine_tune(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Measured]:
        """One adversarial step for the decoder and the discriminator, with the encoder frozen."""
        whole, size = self.meter(batch["audio"]), len(batch["audio"])
        posterior = self._infer(state, batch["audio"], whole, learning=False)
        curves = model.inner_curves(self.settings, whole)

        def decode(params: Any) -> tuple[Any, Measured]:
            total, fake, terms = self._decoder_losses(
                params, posterior, curves, batch, state["step"]
            )
            return (total, fake), terms

        def discriminate(params: Any, fake: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            both = jnp.concatenate([self._target(batch), fake])
            maps = self.discriminator.apply({"params": self._plain(params, "discriminator")}, both)
            real, generated = (
                jax.tree.map(lambda x, at=at: x[at : at + size], maps) for at in (0, size)
            )
            pairs = list(zip(real, generated, strict=True))
            return (
                jnp.stack([hinge_discriminator(a[-1], b[-1]) for a, b in pairs]).sum(),
                jnp.stack([hinge_generator(b[-1]) for _, b in pairs]).sum(),
                jnp.stack([feature_matching(a, b) for a, b in pairs]).sum(),
            )

        params = {name: state["params"][name] for name in ("decoder", "prior")}
        (_, fake), through_decoder, terms = jax.vjp(decode, params, has_aux=True)
        discriminator = {"discriminator": state["params"]["discriminator"]}
        found, through_discriminator = jax.vjp(discriminate, discriminator, fake)
        terms["discriminator"], _, terms["features"] = found
        fake_gradient = through_discriminator(
            (0.0, self.loss.adversarial_weight, self.loss.feature_weight)
        )[1]
        gradients = (
            through_decoder((1.0, fake_gradient))[0] | through_discriminator((1.0, 0.0, 0.0))[0]
        )
        return self._finish(optimizers.apply_gradients(self._optimizer, state, gradients)), terms
