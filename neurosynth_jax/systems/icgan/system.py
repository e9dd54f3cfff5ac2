"""Training ICGAN: a step of the critic, and then of the generator and the encoder."""

import collections
import math
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Split
from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.losses.adversarial import gradient_penalty
from neurosynth_jax.nn import ProjectionCritic
from neurosynth_jax.nn.batching import apply_to_batch
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.progress import say
from neurosynth_jax.systems.icgan import evaluate, features, model
from neurosynth_jax.systems.icgan.examples import UNLABELLED, Examples, with_classes
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.systems.icgan.losses import colour, distance, divergence
from neurosynth_jax.systems.icgan.settings import Settings
from neurosynth_jax.training.checks import MOST
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System

_LONGEST_PIECE_SECONDS = 5.1
_PREVIEWS = 3
_CLASSIFIER_WEIGHT = 10
_REPULSION = 1.12  # The energy score has 1, but the other terms draw takes together.


def _settings(config: ConfigDict) -> Settings:
    rate = config.data.sample_rate
    hop = config.model.hop or max(round(rate / 100), 1)
    window = config.model.window or min(max(2 ** math.ceil(math.log2(3 * hop)), 256), 4096)
    return parts.settings_of(Settings, config.model, sample_rate=rate, hop=hop, window=window)


def _critic(section: ConfigDict) -> Any:
    return parts.module("loss.critic", section.critic, {**section, "width": section.critic_width})


class IcganSystem(System):
    """Its networks are the `generator`, `encoder` and `critic`, and perhaps a `latent` encoder."""

    name, title = "icgan", "ICGAN"
    averaged, draws_on_host = ("generator", "encoder", "latent"), True
    reading: ClassVar = {"soundfont": "hits"}
    free_sections = ("judge", "evaluation")
    ranges: ClassVar = {
        "evaluation.pairs": (0, 10_000),
        "evaluation.points": (3, 10_000),
        "examples.detune": (0, 12),
        "examples.jitter_db": (0, 40),
        "examples.mix": (0, 1),
        "loss.critic_width": (1, 1024),
        "loss.spread": (0.01, 10),
        "optimizer.decay_steps": (1, MOST),
    }

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        model.generator(_settings(config)), _critic(config.loss)
        if config.loss.critic == "planar" and (
            config.loss.class_weight or config.loss.blend_weight
        ):
            raise UserError("loss.class_weight and loss.blend_weight need loss.critic=temporal")
        if config.preset == "paper" and not config.data.source:
            raise UserError("the paper's recordings are not public: give yours as --data=FOLDER")

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        super().__init__(config, sounds)
        longest = round(_LONGEST_PIECE_SECONDS * config.data.sample_rate)
        self.split = Split.of(with_classes(sounds), config.split, longest=longest)
        print(f"  {self.split.describe()}")
        counts = collections.Counter(str(piece.label) for piece in self.split.train)
        say(f"Classes: {listed((f'{name} ({n})' for name, n in sorted(counts.items())), most=16)}")
        if len(counts) == 1:
            print("  With one class there are takes but no blends: put each class in a subfolder")
        elif UNLABELLED in counts:
            warn(f"files outside any subfolder became the class {UNLABELLED}")
        if max(counts.values()) > 3 * min(counts.values()):
            print("  Every class is trained on as often, however few its sounds")
        self.examples = Examples(config, _settings(config), self.split.train)
        self.settings, self.critic = self.examples.settings, _critic(config.loss)
        self._sees_envelope = isinstance(self.critic, ProjectionCritic)
        self._classifies = bool(config.loss.class_weight or config.loss.blend_weight)

    def init(self, key: jax.Array) -> State:
        settings, rng = self.settings, np.random.default_rng(self.config.seed)

        def generating(key: jax.Array) -> Any:
            params = model.initial_weights(settings, key)
            if self.config.loss.latent_weight and settings.kind != "lts":
                inputs = map(np.zeros, ((1, 1, settings.bands), (1, 1), (1, len(settings.classes))))
                params["latent"] = model.LatentEncoder(settings).init(key, *inputs)["params"]
            return params

        params = draw_weights(generating, rng)
        if settings.kind != "lts":
            shapes = (settings.frames, settings.bands + self._sees_envelope), len(settings.classes)
            inputs = [np.zeros(shape, np.float32) for shape in shapes]
            params["critic"] = draw_weights(
                lambda key: self.critic.init(key, *inputs)["params"], rng
            )
        return {"params": params}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        section = self.config.optimizer
        schedule = section.learning_rate, section.decay_steps, section.final_share
        return named_optimizer(section, optax.cosine_decay_schedule(*schedule))

    def batch(self, step: int, share: slice) -> Batch:
        rng = np.random.default_rng([self.config.seed, step])
        examples = [self.examples.draw(rng) for _ in range(self.config.train.batch_size)][share]
        return {name: np.array([x[name] for x in examples], np.float32) for name in examples[0]}

    def stages(self) -> list[Stage]:
        return [Stage("training", self.config.train.steps, self.update, self.batch)]

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        if self.settings.kind == "lts":
            state, (_, terms) = self.descend(state, lambda x: self._autoencoder_loss(x, batch))
            return state, terms
        generating = [name for name in state["params"] if name != "critic"]
        generate = self.once(lambda x: self._generate(x, batch), state["params"], *generating)
        state, (_, critic_terms) = self.descend(
            state, lambda x: self._critic_loss(x, generate(x)[0]["take"], batch), "critic"
        )
        state, (_, terms) = self.descend(
            state, lambda x: self._generator_loss(x, generate(x), batch), *generating
        )
        return state, critic_terms | terms

    def _criticize(self, params: Any, images: jax.Array, blend: jax.Array, loudness: Any) -> Any:
        """The critic's scores, and its logits if it has any."""
        if self._sees_envelope:
            envelope = features.envelope(self.settings, loudness) * self.settings.envelope
            images = jnp.concatenate([images, envelope], axis=2)
        output = apply_to_batch(self.critic, params["critic"], images, blend)
        scores, logits = output if isinstance(output, tuple) else (output, None)
        if logits is None and self._classifies:
            raise UserError("loss.class_weight and loss.blend_weight need a critic with logits")
        return parts.checked("loss.critic", scores, (len(images),)), logits

    def _generate(self, params: Any, batch: Batch) -> tuple[dict[str, jax.Array], Metrics]:
        """The images that the losses compare, by their use, and the encoders' KL divergences."""
        settings, loss, terms = self.settings, self.config.loss, {}
        z, blend, loudness = batch["z"], batch["label"], batch["loudness"]
        if settings.kind == "icgan":
            mean, log_variance = model.encode(settings, params["encoder"], batch["image"])
            terms["divergence"] = divergence((mean - blend) / loss.spread, log_variance)
            blend = mean + loss.spread * jnp.exp(log_variance / 2) * batch["normal"]
        given = {"take": (z, blend, loudness)}
        if loss.blend_weight:
            given["blend"] = z, batch["blend"], loudness
        if "latent" in params:
            posterior: Any = model.LatentEncoder(self.settings).apply(
                {"params": params["latent"]}, batch["image"], loudness, batch["label"]
            )
            terms["latent"] = divergence(*posterior)
            inferred = posterior[0] + jnp.exp(posterior[1] / 2) * z[:, 0]
            given["reconstruction"] = jnp.broadcast_to(inferred[:, None], z.shape), blend, loudness
        if loss.colour_weight:
            for name, held in (("guided", z[:, :1]), ("guided again", batch["second_z"])):
                given[name] = jnp.broadcast_to(held, z.shape), batch["label"], batch["guide"]
        # As one batch, so that the GRU's loop runs once.
        z, blend, loudness = (jnp.concatenate(x) for x in zip(*given.values(), strict=True))
        noise, grain = (jnp.concatenate([batch[x]] * len(given)) for x in ("frame_noise", "grain"))
        image, _ = model.generator(settings).apply(
            {"params": params["generator"]},
            z.swapaxes(0, 1),
            jnp.broadcast_to(blend, (settings.frames, *blend.shape)),
            model.guides(settings, loudness, noise).swapaxes(0, 1),
            model.first_state(settings, len(z)),
        )
        images = features.masked(settings, jnp.swapaxes(image, 0, 1) + grain, loudness)
        return dict(zip(given, jnp.split(images, len(given)), strict=True)), terms

    def _critic_loss(self, params: Any, fake: jax.Array, batch: Batch) -> tuple[jax.Array, Metrics]:
        real, label, loudness = batch["image"], batch["label"], batch["loudness"]
        twice = (jnp.concatenate([x, x]) for x in (label, loudness))
        scores, logits = self._criticize(params, jnp.concatenate([real, fake]), *twice)
        terms = {
            "distance": jnp.mean(scores[: len(real)] - scores[len(real) :]),
            "penalty": gradient_penalty(
                lambda x: self._criticize(params, x, label, loudness)[0], real, fake, batch["share"]
            ),
        }
        total = self.config.loss.penalty_weight * terms["penalty"] - terms["distance"]
        if self._classifies:
            terms["classifier"] = optax.softmax_cross_entropy(logits[: len(real)], label).mean()
            total += _CLASSIFIER_WEIGHT * terms["classifier"]
        return total, terms

    def _generator_loss(
        self, params: Any, generated: Any, batch: Batch
    ) -> tuple[jax.Array, Metrics]:
        images, terms = generated[0], dict(generated[1])
        loss, loudness, size = self.config.loss, batch["loudness"], len(batch["z"])
        fakes, wanted = images["take"], batch["label"]
        if loss.blend_weight:
            fakes = jnp.concatenate([fakes, images["blend"]])
            wanted, loudness = jnp.concatenate([wanted, batch["blend"]]), jnp.tile(loudness, (2, 1))
        scores, logits = self._criticize(params, fakes, wanted, loudness)
        total = loss.divergence_weight * terms.get("divergence", 0) - scores.mean()
        total += loss.latent_weight * terms.get("latent", 0)
        if loss.reconstruction_weight:
            compare, replayed = (
                parts.reconstruction_loss(loss),
                images.get("reconstruction", images["take"]),
            )
            terms["reconstruction"] = jax.vmap(compare)(replayed, batch["image"]).mean()
            total += loss.reconstruction_weight * terms["reconstruction"]
        if loss.colour_weight:
            # The energy score, which is least where the takes' colours spread as the class's do.
            own, apart = colour(batch["image"], batch["loudness"]), jax.vmap(distance)
            a, b = (colour(images[name], batch["guide"]) for name in ("guided", "guided again"))
            terms["colour"] = jnp.mean(apart(a, own) + apart(b, own) - _REPULSION * apart(a, b))
            total += loss.colour_weight * terms["colour"]
        if self._classifies:
            cross_entropy = optax.softmax_cross_entropy(logits, wanted)
            terms["class"] = cross_entropy[:size].mean()
            total += loss.class_weight * terms["class"]
            if loss.blend_weight:
                terms["blend"] = cross_entropy[size:].mean()
                total += loss.blend_weight * terms["blend"]
        return total, terms

    def _autoencoder_loss(self, params: Any, batch: Batch) -> tuple[jax.Array, Metrics]:
        """The loss of the baseline, Latent Timbre Synthesis."""
        mean, log_variance = model.encode(self.settings, params["encoder"], batch["image"])
        latent = mean + jnp.exp(log_variance / 2) * batch["normal"]
        image = model.decode_frames(self.settings, params["generator"], latent)
        error, kl = jnp.mean((image - batch["image"]) ** 2), divergence(mean, log_variance)
        total = error + self.config.loss.divergence_weight * kl
        return total, {"reconstruction": error, "divergence": kl}

    def instrument(self, state: State) -> IcganInstrument:
        kept = {name: x for name, x in state["params"].items() if name in ("generator", "encoder")}
        weights = jax.tree.map(to_half_precision, kept) | {"statistics": self.examples.statistics}
        return IcganInstrument(self.settings, weights)

    def preview(self, state: State) -> Preview:
        instrument, rate = self.instrument(state), self.settings.sample_rate
        sounds = {
            f"held_out/{index}": instrument.render(instrument.encode(x), seconds=len(x) / rate)
            for index, (_, _, x) in enumerate(self.split.scored[:_PREVIEWS])
        }
        return Preview(sounds)

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        return evaluate.evaluate(self.config, self.instrument(state), self.split, workdir)
