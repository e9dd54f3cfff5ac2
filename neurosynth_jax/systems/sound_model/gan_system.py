"""Training the Factory's GAN, stage by stage."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.losses.adversarial import gradient_penalty
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import gan
from neurosynth_jax.systems.sound_model.gan import LAST, Shape
from neurosynth_jax.systems.sound_model.spectrograms import Spectrograms, emphasis
from neurosynth_jax.training.configs import copy_of
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer
from neurosynth_jax.training.system import Batch, Metrics, State, System
from neurosynth_jax.training.trainer import initial_optimizers

_NOISE_FRAMES = 2048


class GanSystem(System):
    """Its networks are the `generator` and the `critic`."""

    averaged, draws_on_host = ("generator",), True

    def __init__(
        self, config: ConfigDict, sounds: Sounds, shape: Shape, spectrograms: Spectrograms
    ) -> None:
        super().__init__(copy_of(config), sounds)
        self.shape, self.plan, self.spectrograms = shape, config.gan_training, spectrograms
        # The loop picks devices by this size, so it must divide every stage's batch.
        self.config.train.batch_size = math.gcd(*self.plan.batch_sizes)
        self._noise = gan.noise_image(_NOISE_FRAMES, np.random.default_rng(0))

    @property
    def ema_decay(self) -> float:
        return self.plan.averaging

    def init(self, key: jax.Array) -> State:
        initialize = functools.partial(gan.initial_weights, self.shape)
        return {"params": draw_weights(initialize, np.random.default_rng(self.config.seed))}

    def optimizer(self, network: str, stage: int = LAST) -> optax.GradientTransformation:
        share = self.plan.final_share if stage == LAST else 1
        rate = optax.cosine_decay_schedule(self.plan.learning_rate, self.plan.steps[-1], share)
        return named_optimizer(self.config.optimizer, rate, b1=0, b2=0.99)

    def stages(self) -> list[Stage]:
        def afresh(state: State) -> State:
            """Each stage starts its optimisers and its average anew."""
            optimizers = initial_optimizers(self, state["params"])
            return state | {"optimizer": optimizers, "step": np.int32(0)}

        return [
            Stage(
                "GAN at {} × {}".format(*self.shape.size(stage)),
                steps,
                functools.partial(self._update, stage),
                functools.partial(self._batch, stage),
                afresh,
                self.plan.batch_sizes[stage],
            )
            for stage, steps in enumerate(self.plan.steps)
        ]

    def _update(
        self, stage: int, state: State, batch: Batch, _: jax.Array
    ) -> tuple[State, Metrics]:
        shape, plan, size = self.shape, self.plan, len(batch["z"])
        alpha, pitch, real = batch["alpha"][0], batch["pitch"], shape.normalize(batch["image"])
        if stage:
            coarse = gan.grow(gan.shrink(real, shape.size(stage - 1)), shape.size(stage))
            real = alpha * real + (1 - alpha) * coarse

        def forward(params: Any) -> tuple[jax.Array, jax.Array]:
            z = jnp.concatenate([batch["z"], batch["anchor"]]) if plan.anchor_weight else batch["z"]
            pitches = jnp.tile(pitch, (len(z) // size, 1))
            output = gan.apply(shape, "generator", params["generator"], z, pitches, stage, alpha)
            return gan.with_grain(shape, output[:size], batch["grain"]), output[size:]

        generate = self.once(forward, state["params"], "generator")

        def critic(params: Any, image: jax.Array) -> tuple[jax.Array, Any]:
            score, logits = gan.apply(shape, "critic", params["critic"], image, pitch, stage, alpha)
            pitch_loss = optax.softmax_cross_entropy(logits, pitch).mean() if shape.pitches else 0.0
            return score, plan.pitch_weight / plan.batch_sizes[stage] * pitch_loss

        def critic_loss(params: Any) -> tuple[jax.Array, Metrics]:
            fake, _ = generate(params)
            scores, pitch_loss = jax.vmap(critic, (None, 0))(params, jnp.stack([real, fake]))
            penalty = gradient_penalty(lambda x: critic(params, x)[0], real, fake, batch["share"])
            distance, drift = jnp.mean(scores[0] - scores[1]), jnp.mean(scores[0] ** 2)
            total = plan.penalty_weight * penalty + plan.drift_weight * drift + pitch_loss[0]
            return total - distance, {"distance": distance, "penalty": penalty}

        def generator_loss(params: Any) -> tuple[jax.Array, jax.Array]:
            fake, anchored = generate(params)
            (score, pitch_loss), anchor = critic(params, fake), self._anchor_loss(anchored, batch)
            return pitch_loss - score.mean() + plan.anchor_weight * anchor, anchor

        descend = functools.partial(self.descend, optimizer=self.optimizer("", stage))
        state, (_, terms) = descend(state, critic_loss, "critic")
        state, (_, anchor) = descend(state, generator_loss, "generator")
        return state, terms | ({"anchor": anchor} if plan.anchor_weight else {})

    def _anchor_loss(self, output: jax.Array, batch: Batch) -> jax.Array:
        """The L2 distance of the anchor latents' images from their sounds' steady spectra."""
        if not len(output):
            return jnp.zeros(())
        steady = batch["steady"][..., :1, :]
        squares = (
            emphasis(steady[..., 0]) * (output[..., 0] - self.shape.normalize(steady[..., 0])) ** 2
        )
        if self.shape.grain:
            squares += (output[..., 1] - steady[..., 1]) ** 2
        return jnp.sqrt(squares.sum(axis=(1, 2)) + 1e-6).mean()

    def _anchors(self, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The anchors' latents and steady spectra. Only sounds without a pitch can be blended."""
        latents, steady = (
            self.spectrograms.anchors(self.shape.latent_size),
            self.spectrograms.steady,
        )
        if self.shape.pitches or not self.plan.anchor_blends:
            return latents[rows], steady[rows]
        others = self.spectrograms.choose(len(rows), rng)
        share = rng.random((len(rows), 1)) * (rng.random((len(rows), 1)) < self.plan.anchor_blends)
        return (
            latents[rows] + share * (latents[others] - latents[rows]),
            steady[rows] + share[..., None] * (steady[others] - steady[rows]),
        )

    def _batch(self, stage: int, step: int, share: slice) -> Batch:
        shape, plan, spectrograms = self.shape, self.plan, self.spectrograms
        size, step = plan.batch_sizes[stage], step - sum(plan.steps[:stage])
        fades, fading = stage and plan.steps[stage - 1], min(plan.fade_steps, plan.steps[stage] / 2)
        rng = np.random.default_rng([self.config.seed, stage, step])
        rows = spectrograms.choose(size, rng)
        starts = rng.integers(_NOISE_FRAMES - shape.frames, size=size)
        anchor, steady = self._anchors(rows, rng)
        images = {
            "image": np.stack([spectrograms.crop(row, shape.frames, rng) for row in rows]),
            "grain": np.stack([self._noise[:, start : start + shape.frames] for start in starts]),
            "steady": steady[:, :, None].repeat(shape.frames, axis=2),
        }
        batch = {name: gan.shrink(x, shape.size(stage)) for name, x in images.items()} | {
            "pitch": shape.one_hot([spectrograms.pitches[row] for row in rows]),
            "z": rng.standard_normal((size, shape.latent_size)),
            "anchor": anchor,
            "share": rng.random(size),
            "alpha": np.full(size, min(step / fading, 1) if fades else 1),
        }
        return {name: x[share].astype(np.float32) for name, x in batch.items()}
