"""Training the generator of events, against a critic and at the recordings' anchor latents."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax import parts
from neurosynth_jax.losses.adversarial import gradient_penalty
from neurosynth_jax.nn.batching import apply_to_batch
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import events
from neurosynth_jax.systems.sound_model.events import BANDS, FRAMES, EventGenerator
from neurosynth_jax.systems.sound_model.gan_system import GanSystem
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer
from neurosynth_jax.training.system import Batch, Metrics, State, System

_RATE = 3e-3
_JUDGED_FRAMES = 96  # Of each example, by the critic.
_DIRECTIONS = 6
_GRAIN_FRAMES = 4096
_ANCHOR_SCALE = 20  # Brings that loss to the size of the spectra's, which is a sum over bins.


class EventsSystem(System):
    """It takes the latents, the sizes and the weights of the losses from the spectra's GAN."""

    ema_decay, draws_on_host = 0.0, True

    def __init__(self, gan: GanSystem) -> None:
        super().__init__(gan.config, gan.sounds)
        self._gan, self._plan, shape = gan, gan.plan, gan.shape
        self._critic = parts.network(shape, "event_critic", section="gan", width=shape.event_width)
        self._levels = [events.levels_of(image) for image in gan.spectrograms.images()]
        self._grain = events.grain_levels(_GRAIN_FRAMES)

    def _initialize(self, key: jax.Array) -> dict[str, Any]:
        shape, noise = self._gan.shape, events.draw_noise(1, 1, np.random.default_rng(0))
        generator = EventGenerator(shape.event_width)
        return {
            "generator": generator.init(key, np.zeros((1, shape.latent_size)), noise)["params"],
            "critic": self._critic.init(key, np.zeros((_JUDGED_FRAMES, BANDS)), np.zeros(1))[
                "params"
            ],
        }

    def init(self, key: jax.Array) -> State:
        return {"params": draw_weights(self._initialize, np.random.default_rng(self.config.seed))}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        rate = optax.cosine_decay_schedule(_RATE, self._plan.event_steps, 0.05)
        return named_optimizer(self.config.optimizer, rate, b1=0.5, b2=0.99)

    def stages(self) -> list[Stage]:
        steps, size = self._plan.event_steps, self._plan.batch_sizes[-1]
        return [Stage("GAN of events", steps, self.update, self.batch, batch_size=size)]

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        plan, real = self._plan, batch["levels"][:, :_JUDGED_FRAMES]

        def score(params: Any, levels: jax.Array) -> jax.Array:
            label = jnp.zeros((len(levels), 1))
            output = apply_to_batch(self._critic, params["critic"], levels / 3, label)
            return output[0] if isinstance(output, tuple) else output

        def generator_loss(params: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
            def levels(z: jax.Array, frames: int) -> jax.Array:
                noise = batch["noise"][:, : frames + events.REACH]
                gains = events.generate(self._gan.shape.event_width, params["generator"], z, noise)
                return gains + batch["grain"][:, :frames]

            fake, anchored = levels(batch["z"], _JUDGED_FRAMES), levels(batch["anchor"], FRAMES)
            squares = events.mismatch(anchored, batch["levels"], batch["directions"][0])
            anchor = jnp.sqrt(squares + 1e-6).mean()
            total = _ANCHOR_SCALE * plan.anchor_weight * anchor
            return total - score(params, fake).mean(), fake, anchor

        def critic_loss(params: Any) -> tuple[jax.Array, jax.Array]:
            critic = functools.partial(score, params)
            distance = jnp.mean(critic(real) - critic(fake))
            penalty = gradient_penalty(critic, real, fake, batch["share"])
            return plan.penalty_weight * penalty - distance, distance

        state, (_, fake, anchor) = self.descend(state, generator_loss, "generator")
        state, (_, distance) = self.descend(state, critic_loss, "critic")
        return state, {"distance": distance, "anchor": anchor}

    def batch(self, step: int, share: slice) -> Batch:
        gan, size = self._gan, self._plan.batch_sizes[-1]
        rng = np.random.default_rng([self.config.seed, step])
        rows = gan.spectrograms.choose(size, rng)
        batch = {
            "levels": np.stack([events.crop(self._levels[row], rng) for row in rows]),
            "grain": np.stack([events.crop(self._grain, rng) for _ in rows]),
            "noise": events.draw_noise(size, FRAMES, rng),
            "z": rng.standard_normal((size, gan.shape.latent_size)),
            "anchor": gan.spectrograms.anchors(gan.shape.latent_size)[rows],
            "directions": np.stack([events.draw_directions(_DIRECTIONS, rng)] * size),
            "share": rng.random(size),
        }
        return {name: x[share].astype(np.float32) for name, x in batch.items()}
