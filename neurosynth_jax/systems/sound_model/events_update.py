"""Training the generator of events, against a critic and at the recordings' anchor latents."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.losses.adversarial import gradient_penalty
from neurosynth_jax.nn import ProjectionCritic
from neurosynth_jax.nn.initializers import draw_weights, shapes_of
from neurosynth_jax.nn.packing import pack, unpack
from neurosynth_jax.systems.sound_model import events
from neurosynth_jax.systems.sound_model.events import BANDS, FRAMES, EventGenerator
from neurosynth_jax.systems.sound_model.gan_update import Batch, GanTrainer, State
from neurosynth_jax.training import hosts, loop, optimizers

_RATE = 3e-3
_JUDGED_FRAMES = 96  # Of each example, by the critic.
_DIRECTIONS = 6
_GRAIN_FRAMES = 4096
_ANCHOR_SCALE = 20  # Brings that loss to the size of the spectra's, which is a sum over bins.


class EventTrainer:
    """It takes the latents, the sizes and the weights of the losses from the spectra's GAN."""

    def __init__(self, gan: GanTrainer) -> None:
        self._gan, self._plan = gan, gan.training
        self._critic = ProjectionCritic(gan.shape.event_width)
        self._levels = [events.levels_of(image) for image in gan.spectrograms.images()]
        self._shapes = shapes_of(self._initialize)

    def _initialize(self, key: jax.Array) -> dict[str, Any]:
        shape, noise = self._gan.shape, events.draw_noise(1, 1, np.random.default_rng(0))
        generator = EventGenerator(shape.event_width)
        return {
            "generator": generator.init(key, np.zeros((1, shape.latent_size)), noise)["params"],
            "critic": self._critic.init(key, np.zeros((8, BANDS)), np.zeros(1))["params"],
        }

    def _optimizer(self, _: str) -> optax.GradientTransformation:
        steps = self._plan.event_steps
        return optimizers.cosine_adam(_RATE, steps=steps, final_share=0.05, b1=0.5, b2=0.99)

    def initial_state(self) -> State:
        drawn = draw_weights(self._initialize, np.random.default_rng(self._gan.seed))
        params = {name: pack(weights) for name, weights in drawn.items()}
        optimizer = {n: optimizers.zero_state(self._optimizer(n), x) for n, x in params.items()}
        return {"params": params, "optimizer": optimizer}

    def weights(self, packed: Any, name: str = "generator") -> Any:
        return unpack(packed, self._shapes[name])

    def update(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Any]:
        plan, real = self._plan, batch["levels"][:, :_JUDGED_FRAMES]

        def score(params: jax.Array, levels: jax.Array) -> jax.Array:
            variables, label = (
                {"params": self.weights(params, "critic")},
                jnp.zeros((len(levels), 1)),
            )
            return self._critic.apply(variables, levels / 3, label)[0]

        def generator_loss(params: jax.Array) -> tuple[jax.Array, Any]:
            def levels(z: jax.Array, frames: int) -> jax.Array:
                noise = batch["noise"][:, : frames + events.REACH]
                gains = events.generate(self._gan.shape.event_width, self.weights(params), z, noise)
                return gains + batch["grain"][:, :frames]

            fake, anchored = levels(batch["z"], _JUDGED_FRAMES), levels(batch["anchor"], FRAMES)
            squares = events.mismatch(anchored, batch["levels"], batch["directions"][0])
            anchor = jnp.sqrt(squares + 1e-6).mean()
            total = _ANCHOR_SCALE * plan.anchor_weight * anchor
            return total - score(state["params"]["critic"], fake).mean(), (fake, anchor)

        of_generator, (fake, anchor) = jax.grad(generator_loss, has_aux=True)(
            state["params"]["generator"]
        )

        def critic_loss(params: jax.Array) -> tuple[jax.Array, jax.Array]:
            critic = functools.partial(score, params)
            distance = jnp.mean(critic(real) - critic(fake))
            penalty = gradient_penalty(critic, real, fake, batch["share"])
            return plan.penalty_weight * penalty - distance, distance

        of_critic, distance = jax.grad(critic_loss, has_aux=True)(state["params"]["critic"])
        gradients = {"generator": of_generator, "critic": of_critic}
        state = optimizers.apply_gradients(self._optimizer, state, gradients)
        return state, {"distance": distance, "anchor": anchor}

    def batches(self, first: int) -> Iterator[Batch]:
        gan, size, grain = self._gan, self._plan.batch_sizes[-1], events.grain_levels(_GRAIN_FRAMES)
        for step in itertools.count(first):
            rng = np.random.default_rng([gan.seed, step])
            rows = gan.spectrograms.choose(size, rng)
            batch = {
                "levels": np.stack([events.crop(self._levels[row], rng) for row in rows]),
                "grain": np.stack([events.crop(grain, rng) for _ in rows]),
                "noise": events.draw_noise(size, FRAMES, rng),
                "z": rng.standard_normal((size, gan.shape.latent_size)),
                "anchor": gan.spectrograms.anchors(gan.shape.latent_size)[rows],
                "directions": np.stack([events.draw_directions(_DIRECTIONS, rng)] * size),
                "share": rng.random(size),
            }
            yield {k: x[hosts.share_of_batch(size)].astype(np.float32) for k, x in batch.items()}

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("GAN of events", self._plan.event_steps, self.update, self.batches)]
