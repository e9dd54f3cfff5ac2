"""Training the GAN, stage by stage."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.losses.adversarial import gradient_penalty
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.nn.packing import pack, unpack
from neurosynth_jax.systems.sound_model import gan
from neurosynth_jax.systems.sound_model.gan import LAST, STAGES, Critic, Generator, Shape
from neurosynth_jax.systems.sound_model.spectrograms import Spectrograms, emphasis
from neurosynth_jax.training import hosts, loop, optimizers

State = dict[str, Any]
Batch = dict[str, Any]
_NOISE_FRAMES = 2048


@dataclasses.dataclass(frozen=True, kw_only=True)
class GanTraining:
    """The `gan_training` section of configs/sound_model.py, which explains each value."""

    steps: tuple[int, ...]
    batch_sizes: tuple[int, ...]
    fade_steps: int
    learning_rate: float
    final_share: float
    averaging: float
    penalty_weight: float
    drift_weight: float
    pitch_weight: float
    anchor_weight: float
    anchor_blends: float = 0.0
    event_steps: int = 1

    def __post_init__(self) -> None:
        for name, least in (("steps", 0), ("batch_sizes", 1)):
            values = getattr(self, name)
            if len(values) != STAGES or min(values) < least or not values[-1]:
                raise UserError(
                    f"gan_training.{name} is {values}: give five numbers, the last over 0"
                )
        check_range("gan_training.fade_steps", self.fade_steps, 1, 2**31 - 1)
        check_range("gan_training.event_steps", self.event_steps, 1, 2**31 - 1)
        check_range("gan_training.learning_rate", self.learning_rate, 1e-12, math.inf)
        check_range("gan_training.final_share", self.final_share, 0, 1)
        check_range("gan_training.anchor_blends", self.anchor_blends, 0, 1)
        check_range("gan_training.averaging", self.averaging, 0, 0.99999)
        for name in ("penalty_weight", "drift_weight", "pitch_weight", "anchor_weight"):
            check_range(f"gan_training.{name}", getattr(self, name), 0, math.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class GanTrainer:
    shape: Shape
    training: GanTraining
    spectrograms: Spectrograms
    seed: int

    def _optimizer(self, stage: int) -> optax.GradientTransformation:
        plan = self.training
        share = plan.final_share if stage == LAST else 1
        return optimizers.cosine_adam(
            plan.learning_rate, steps=plan.steps[-1], final_share=share, b1=0, b2=0.99
        )

    def initial_state(self) -> State:
        initialize = functools.partial(gan.initial_weights, self.shape)
        drawn = draw_weights(initialize, np.random.default_rng(self.seed))
        params = {name: pack(weights) for name, weights in drawn.items()}
        return self._reset({"params": params, "average": params["generator"]})

    def _reset(self, state: State) -> State:
        """Each stage starts its optimisers afresh."""
        optimizer = self._optimizer(0)
        optimizer_state = {
            name: optimizers.zero_state(optimizer, x) for name, x in state["params"].items()
        }
        return state | {"optimizer": optimizer_state}

    def weights(self, packed: Any, name: str = "generator") -> Any:
        return gan.equalized(unpack(packed, gan.weight_shapes(self.shape)[name]))

    def update(self, stage: int, state: State, batch: Batch, _: jax.Array) -> tuple[State, Any]:
        """A step of the critic and one of the generator, from one pass through the generator."""
        shape, plan, size = self.shape, self.training, len(batch["z"])
        descend = functools.partial(optimizers.apply_gradients, lambda _: self._optimizer(stage))
        alpha, pitch, real = batch["alpha"][0], batch["pitch"], shape.normalize(batch["image"])
        if stage:
            real = alpha * real + (1 - alpha) * gan.grow(
                gan.shrink(real, shape.size(stage - 1)), shape.size(stage)
            )

        def generate(params: jax.Array) -> tuple[jax.Array, jax.Array]:
            z = jnp.concatenate([batch["z"], batch["anchor"]]) if plan.anchor_weight else batch["z"]
            pitches = jnp.tile(pitch, (len(z) // size, 1))
            output: Any = Generator(shape).apply(
                {"params": self.weights(params)}, z, pitches, stage, alpha
            )
            fake = gan.with_grain(shape, output[:size], batch["grain"])
            return fake, self._anchor_loss(output[size:], batch)

        def critic(params: jax.Array, image: jax.Array) -> tuple[jax.Array, Any]:
            variables = {"params": self.weights(params, "critic")}
            score, logits = Critic(shape).apply(variables, image, pitch, stage, alpha)
            pitch_loss = optax.softmax_cross_entropy(logits, pitch).mean() if shape.pitches else 0.0
            return score, plan.pitch_weight / plan.batch_sizes[stage] * pitch_loss

        (fake, anchor_loss), pullback = jax.vjp(generate, state["params"]["generator"])

        def critic_loss(params: jax.Array) -> tuple[jax.Array, Any]:
            scores, pitch_loss = jax.vmap(critic, (None, 0))(params, jnp.stack([real, fake]))
            penalty = gradient_penalty(lambda x: critic(params, x)[0], real, fake, batch["share"])
            distance, drift = jnp.mean(scores[0] - scores[1]), jnp.mean(scores[0] ** 2)
            total = (
                plan.penalty_weight * penalty + plan.drift_weight * drift + pitch_loss[0] - distance
            )
            return total, {"distance": distance, "penalty": penalty}

        gradient, terms = jax.grad(critic_loss, has_aux=True)(state["params"]["critic"])
        state = descend(state, {"critic": gradient})

        def generator_loss(image: jax.Array) -> jax.Array:
            score, pitch_loss = critic(state["params"]["critic"], image)
            return pitch_loss - score.mean()

        (gradient,) = pullback((jax.grad(generator_loss)(fake), jnp.float32(plan.anchor_weight)))
        state = descend(state, {"generator": gradient})
        memory = batch["memory"][0]
        state["average"] = memory * state["average"] + (1 - memory) * state["params"]["generator"]
        return state, terms | ({"anchor": anchor_loss} if plan.anchor_weight else {})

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
        """Their latents and steady spectra. Only sounds without a pitch can be blended."""
        latents, steady = (
            self.spectrograms.anchors(self.shape.latent_size),
            self.spectrograms.steady,
        )
        if self.shape.pitches or not self.training.anchor_blends:
            return latents[rows], steady[rows]
        others = self.spectrograms.choose(len(rows), rng)
        share = rng.random((len(rows), 1)) * (
            rng.random((len(rows), 1)) < self.training.anchor_blends
        )
        return (
            latents[rows] + share * (latents[others] - latents[rows]),
            steady[rows] + share[..., None] * (steady[others] - steady[rows]),
        )

    def batches(self, stage: int, first: int) -> Iterator[Batch]:
        shape, plan, spectrograms = self.shape, self.training, self.spectrograms
        noise = gan.noise_image(_NOISE_FRAMES, np.random.default_rng(0))
        size, fades = plan.batch_sizes[stage], stage and plan.steps[stage - 1]
        fading = min(plan.fade_steps, plan.steps[stage] / 2)
        for step in itertools.count(first):
            rng = np.random.default_rng([self.seed, stage, step])
            rows = spectrograms.choose(size, rng)
            starts = rng.integers(_NOISE_FRAMES - shape.frames, size=size)
            anchor, steady = self._anchors(rows, rng)
            images = {
                "image": np.stack([spectrograms.crop(row, shape.frames, rng) for row in rows]),
                "grain": np.stack([noise[:, start : start + shape.frames] for start in starts]),
                "steady": steady[:, :, None].repeat(shape.frames, axis=2),
            }
            batch = {name: gan.shrink(x, shape.size(stage)) for name, x in images.items()} | {
                "pitch": shape.one_hot([spectrograms.pitches[row] for row in rows]),
                "z": rng.standard_normal((size, shape.latent_size)),
                "anchor": anchor,
                "share": rng.random(size),
                "alpha": np.full(size, min(step / fading, 1) if fades else 1),
                "memory": np.full(size, min(plan.averaging, step / (step + 10))),
            }
            yield {k: x[hosts.share_of_batch(size)].astype(np.float32) for k, x in batch.items()}

    def stages(self) -> list[loop.Stage]:
        return [
            loop.Stage(
                "GAN at {} × {}".format(*self.shape.size(stage)),
                steps,
                functools.partial(self.update, stage),
                functools.partial(self.batches, stage),
                self._reset,
            )
            for stage, steps in enumerate(self.training.steps)
        ]
