"""A training step: the critic's, then the generator's and the encoder's; or the baseline's."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.errors import check_range
from neurosynth_jax.losses.adversarial import gradient_penalty
from neurosynth_jax.nn.initializers import draw_weights, shapes_of
from neurosynth_jax.nn.packing import pack, unpack
from neurosynth_jax.systems.icgan import features, model
from neurosynth_jax.systems.icgan.networks import Generator, LatentEncoder
from neurosynth_jax.systems.icgan.objective import CRITICS, Objective, colour, distance, divergence
from neurosynth_jax.systems.icgan.settings import Settings
from neurosynth_jax.training import optimizers

State = dict[str, Any]
Batch = dict[str, Any]  # From `Run.batches`.
Measured = dict[str, jax.Array]
_CLASSIFIER_WEIGHT = 10
_REPULSION = 1.12  # The energy score has 1, but the other terms draw takes together.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer` section of configs/icgan.py, which explains each value."""

    learning_rate: float
    final_share: float
    decay_steps: int
    b1: float
    b2: float
    averaging: float

    def __post_init__(self) -> None:
        check_range("optimizer.learning_rate", self.learning_rate, 1e-12, math.inf)
        check_range("optimizer.final_share", self.final_share, 0, 1)
        check_range("optimizer.decay_steps", self.decay_steps, 1, 2**31 - 1)
        for name in ("b1", "b2", "averaging"):
            check_range(f"optimizer.{name}", getattr(self, name), 0, 0.99999)

    def build(self) -> optax.GradientTransformation:
        return optimizers.cosine_adam(
            self.learning_rate,
            steps=self.decay_steps,
            final_share=self.final_share,
            b1=self.b1,
            b2=self.b2,
        )


@dataclasses.dataclass(frozen=True)
class Trainer:
    """One training step. The state packs the generator and the encoder together as `played`."""

    settings: Settings
    loss: Objective
    optimizer: Optimizer

    @property
    def _critic(self) -> Any:
        return CRITICS[self.loss.critic](self.loss.critic_width)

    def _optimizer(self, _: str) -> optax.GradientTransformation:
        return self.optimizer.build()

    def _initial_critic(self, key: jax.Array) -> Any:
        settings = self.settings
        channels = settings.bands + (self.loss.critic == "temporal")
        inputs = np.zeros((settings.frames, channels)), np.zeros(len(settings.classes))
        return self._critic.init(key, *inputs)["params"]

    @property
    def infers_latent(self) -> bool:
        return bool(self.loss.latent_weight) and self.settings.kind != "lts"

    def _initial_generator(self, key: jax.Array) -> Any:
        settings, weights = self.settings, model.initial_weights(self.settings, key)
        if self.infers_latent:
            shapes = (1, 1, settings.bands), (1, 1), (1, len(settings.classes))
            weights["latent"] = LatentEncoder(settings).init(key, *map(np.zeros, shapes))["params"]
        return weights

    @property
    def _initializers(self) -> dict[str, Any]:
        generator = {"played": self._initial_generator}
        return generator | ({} if self.settings.kind == "lts" else {"critic": self._initial_critic})

    @functools.cached_property
    def shapes(self) -> dict[str, Any]:
        return {n: shapes_of(x) for n, x in self._initializers.items()}

    def initial_state(self, seed: int) -> State:
        rng = np.random.default_rng(seed)
        params = {name: pack(draw_weights(x, rng)) for name, x in self._initializers.items()}
        optimizer_state = {
            n: optimizers.zero_state(self._optimizer(n), x) for n, x in params.items()
        }
        state = {"params": params, "optimizer": optimizer_state, "step": np.int32(0)}
        return state | ({"average": params["played"]} if self.optimizer.averaging else {})

    def weights(self, state: State) -> dict[str, Any]:
        """The weights that the instrument keeps, averaged if averaging is on."""
        found = unpack(state.get("average", state["params"]["played"]), self.shapes["played"])
        return {name: x for name, x in found.items() if name != "latent"}

    def _apply_critic(
        self, params: jax.Array, images: jax.Array, blend: jax.Array, loudness: Any
    ) -> Any:
        """The critic's scores, and its logits if it has any."""
        variables = {"params": unpack(params, self.shapes["critic"])}
        if self.loss.critic == "planar":
            return self._critic.apply(variables, images, blend), None
        envelope = features.envelope(self.settings, loudness) * self.settings.envelope
        return self._critic.apply(variables, jnp.concatenate([images, envelope], axis=2), blend)

    def _generate(self, params: jax.Array, batch: Batch) -> tuple[dict[str, jax.Array], Measured]:
        """The images that the loss compares, by their use; and the encoders' KL divergences."""
        settings, weights = self.settings, unpack(params, self.shapes["played"])
        blend, spread, terms = batch["label"], self.loss.spread, {}
        if settings.kind == "icgan":
            mean, log_variance = model.encode(settings, weights["encoder"], batch["image"])
            terms["divergence"] = divergence((mean - blend) / spread, log_variance)
            blend = mean + spread * jnp.exp(log_variance / 2) * batch["normal"]
        given = {"take": (batch["z"], blend, batch["loudness"])}
        if self.loss.blend_weight:
            given["blend"] = batch["z"], batch["blend"], batch["loudness"]
        if self.infers_latent:
            found: Any = LatentEncoder(settings).apply(
                {"params": weights["latent"]}, batch["image"], batch["loudness"], batch["label"]
            )
            terms["latent"] = divergence(*found)
            z = found[0] + jnp.exp(found[1] / 2) * batch["z"][:, 0]
            z = jnp.broadcast_to(z[:, None], batch["z"].shape)
            given["reconstruction"] = z, blend, batch["loudness"]
        if self.loss.colour_weight:
            for name, z in (("guided", batch["z"][:, :1]), ("guided again", batch["second_z"])):
                given[name] = jnp.broadcast_to(z, batch["z"].shape), batch["label"], batch["guide"]
        # As one batch, so that the GRU's loop runs once.
        z, blend, loudness = (jnp.concatenate(x) for x in zip(*given.values(), strict=True))
        noise, grain = (jnp.concatenate([batch[x]] * len(given)) for x in ("frame_noise", "grain"))
        image, _ = Generator(settings).apply(
            {"params": weights["generator"]},
            z.swapaxes(0, 1),
            jnp.broadcast_to(blend, (settings.frames, *blend.shape)),
            model.guides(settings, loudness, noise).swapaxes(0, 1),
            model.first_state(settings, len(z)),
        )
        images = features.masked(settings, jnp.swapaxes(image, 0, 1) + grain, loudness)
        return dict(zip(given, jnp.split(images, len(given)), strict=True)), terms

    def _critic_loss(
        self, params: jax.Array, fake: jax.Array, batch: Batch
    ) -> tuple[Any, Measured]:
        real, label, loudness = batch["image"], batch["label"], batch["loudness"]
        twice = (jnp.concatenate([x, x]) for x in (label, loudness))
        scores, logits = self._apply_critic(params, jnp.concatenate([real, fake]), *twice)
        terms = {
            "distance": jnp.mean(scores[: len(real)] - scores[len(real) :]),
            "penalty": gradient_penalty(
                lambda x: self._apply_critic(params, x, label, loudness)[0],
                real,
                fake,
                batch["share"],
            ),
        }
        total = self.loss.penalty_weight * terms["penalty"] - terms["distance"]
        if self.loss.classifies:
            terms["classifier"] = optax.softmax_cross_entropy(logits[: len(real)], label).mean()
            total += _CLASSIFIER_WEIGHT * terms["classifier"]
        return total, terms

    def _generator_loss(
        self, generated: Any, critic: jax.Array, batch: Batch
    ) -> tuple[Any, Measured]:
        (images, terms), loss, size = generated, self.loss, len(batch["image"])
        fakes, wanted, loudness = images["take"], batch["label"], batch["loudness"]
        if loss.blend_weight:
            fakes = jnp.concatenate([fakes, images["blend"]])
            wanted, loudness = jnp.concatenate([wanted, batch["blend"]]), jnp.tile(loudness, (2, 1))
        scores, logits = self._apply_critic(critic, fakes, wanted, loudness)
        total = loss.divergence_weight * terms.get("divergence", 0) - scores.mean()
        total += loss.latent_weight * terms.get("latent", 0)
        if loss.reconstruction_weight:
            replayed = images.get("reconstruction", images["take"])
            terms["reconstruction"] = distance(replayed, batch["image"])
            total += loss.reconstruction_weight * terms["reconstruction"]
        if loss.colour_weight:
            # The energy score, which is least where the takes' colours spread as the class's do.
            own = colour(batch["image"], batch["loudness"])
            a, b = (colour(images[name], batch["guide"]) for name in ("guided", "guided again"))
            terms["colour"] = distance(a, own) + distance(b, own) - _REPULSION * distance(a, b)
            total += loss.colour_weight * terms["colour"]
        if loss.classifies:
            cross_entropy = optax.softmax_cross_entropy(logits, wanted)
            terms["class"] = cross_entropy[:size].mean()
            total += loss.class_weight * terms["class"]
            if loss.blend_weight:
                terms["blend"] = cross_entropy[size:].mean()
                total += loss.blend_weight * terms["blend"]
        return total, terms

    def _adversarial_step(self, state: State, batch: Batch) -> tuple[State, jax.Array, Measured]:
        """Updates the critic and returns the generator's gradient, from one generator pass."""
        generated, pullback = jax.vjp(lambda x: self._generate(x, batch), state["params"]["played"])
        gradient, critic_terms = jax.grad(self._critic_loss, has_aux=True)(
            state["params"]["critic"], generated[0]["take"], batch
        )
        state = optimizers.apply_gradients(self._optimizer, state, {"critic": gradient})
        cotangent, terms = jax.grad(self._generator_loss, has_aux=True)(
            generated, state["params"]["critic"], batch
        )
        return state, pullback(cotangent)[0], critic_terms | terms

    def _autoencoder_loss(self, params: jax.Array, batch: Batch) -> tuple[jax.Array, Measured]:
        weights = unpack(params, self.shapes["played"])
        mean, log_variance = model.encode(self.settings, weights["encoder"], batch["image"])
        latent = mean + jnp.exp(log_variance / 2) * batch["normal"]
        image = model.decode_frames(self.settings, weights["generator"], latent)
        error, kl = jnp.mean((image - batch["image"]) ** 2), divergence(mean, log_variance)
        total = error + self.loss.divergence_weight * kl
        return total, {"reconstruction": error, "divergence": kl}

    def __call__(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Measured]:
        """A `Stage.update`."""
        if self.settings.kind == "lts":
            gradient_of = jax.grad(self._autoencoder_loss, has_aux=True)
            gradient, terms = gradient_of(state["params"]["played"], batch)
        else:
            state, gradient, terms = self._adversarial_step(state, batch)
        step = state["step"] + 1
        state = optimizers.apply_gradients(self._optimizer, state, {"played": gradient}) | {
            "step": step
        }
        if self.optimizer.averaging:
            memory = optimizers.average_memory(self.optimizer.averaging, step)
            state["average"] = memory * state["average"] + (1 - memory) * state["params"]["played"]
        return state, terms
