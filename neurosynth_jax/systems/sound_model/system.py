"""The Sound Model Factory: a GAN, a mesh between its latents, and a GRU that learns the mesh."""

import copy
import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import dsp, parts
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Split
from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.sound_model import corners, evaluate, gan, gru, mixture
from neurosynth_jax.systems.sound_model.events_system import EventsSystem
from neurosynth_jax.systems.sound_model.gan_system import GanSystem
from neurosynth_jax.systems.sound_model.generator import TrainedGenerator
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.pad import Pad
from neurosynth_jax.systems.sound_model.sequences import Sequences
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.systems.sound_model.spectrograms import Spectrograms
from neurosynth_jax.training import devices, hosts, run_folder
from neurosynth_jax.training.checks import MOST
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System
from neurosynth_jax.training.trainer import Trainer

_LONGEST_PIECE_SECONDS = 5.1
_RMS_WITH_EVENTS = 0.03  # A crackle peaks 30 dB above it.
_HARMONICS_WEIGHT = 0.2
_PREDICTOR_WEIGHT = 1e-3  # Of its squares. Large weights that cancel are easily unstable.


def _is_aligned(config: ConfigDict, pitches: tuple[int, ...]) -> bool:
    """Whether the section `without_oscillator` holds."""
    return bool(pitches and not config.model.harmonics and config.without_oscillator.aligned)


def _gru_settings(
    config: ConfigDict, pitches: tuple[int, ...], gain: float
) -> tuple[Settings, ConfigDict]:
    changes: dict[str, Any] = {} if pitches else {"harmonics": 0}
    if pitches and config.model.harmonics:
        changes = config.with_oscillator.to_dict()
    elif _is_aligned(config, pitches):
        changes = config.without_oscillator.to_dict()
    model, training = (
        {name: changes.get(name, x) for name, x in section.items()}
        for section in (config.model, config.gru_training)
    )
    if parts.outside_parts([config.model.network]):
        model["weight_bits"] = 32  # Only our own GRU has a rounded form.
    given = {"sample_rate": config.data.sample_rate, "pitches": pitches, "gain": gain}
    return parts.settings_of(Settings, model, **given), ConfigDict(training)


def _choices(config: ConfigDict) -> list[corners.Choice]:
    names = [name.strip() for name in config.corners.split(",") if name.strip()]
    rate = config.data.sample_rate
    return corners.read_choices(names, candidates=config.candidates, sample_rate=rate)


class SoundModelSystem(System):
    """Its `network` is the GRU, which is the instrument. `prepare` makes the sounds that it learns.

    The GAN lives in the run folder, and each choice of corners in a folder under its `pads`.
    """

    name, title = "sound_model", "Sound Model Factory"
    draws_on_host = True
    free_sections = (  # These leave the GAN as it is.
        "candidates", "corners", "mesh", "model", "gru_training", "with_oscillator",
        "without_oscillator", "train", "judge", "endpoint_baseline",
    )  # fmt: skip
    ranges: ClassVar = {
        "candidates": (4, 1000),
        "gan_training.steps": (0, MOST),
        "gan_training.batch_sizes": (1, MOST),
        "g*_training.*_steps": (1, MOST),
        "gan_training.anchor_blends": (0, 1),
        "gru_training.samples": (8, 8192),
        "gru_training.carry": (0, 1),
        "*.input_noise": (0, 1),
        "mesh.size": (2, 101),
        "mesh.iterations": (0, 10**6),
        "mesh.rate": (0, 1),
        "mesh.power": (0, 16),
        "mesh.seconds": (0.1, 10),
    }

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        for name in ("steps", "batch_sizes"):
            if len(values := config.gan_training[name]) != gan.STAGES or not values[-1]:
                raise UserError(
                    f"gan_training.{name} is {values}: give five numbers, the last over 0"
                )
        parts.settings_of(gan.Shape, config.gan)
        for name in ("generator", "critic", "event_critic"):
            parts.find_part(f"gan.{name}", config.gan[name])
        for pitches in ((), (60, 72)):
            settings, training = _gru_settings(config, pitches, 1.0)
            if config.mesh.seconds * config.data.sample_rate < training.samples + settings.taps:
                raise UserError("mesh.seconds is shorter than gru_training.samples: raise it")
        gru.network(settings), _choices(config)

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        super().__init__(config, sounds)
        rate = config.data.sample_rate
        clips = [dataclasses.replace(x, label=x.family or x.label) for x in sounds.clips]
        longest = round(_LONGEST_PIECE_SECONDS * rate)
        self.split = Split.of(
            dataclasses.replace(sounds, clips=clips), config.split, longest=longest
        )
        by_name = {clip.name: clip for clip in sounds.clips}
        known = [
            by_name.get(x.name) or by_name[x.name.rpartition("~")[0]] for x in self.split.train
        ]
        pitches = tuple(sorted({clip.pitch for clip in known if clip.pitch is not None}))
        self.pitched = (
            config.pitched and len(pitches) > 1 and all(x.pitch is not None for x in known)
        )
        spectrograms = Spectrograms(
            known, [x.audio for x in self.split.train], pitched=self.pitched
        )
        pitches, unused = (pitches, {"event_width": 0}) if self.pitched else ((), {"comb": False})
        shape = parts.settings_of(
            gan.Shape, config.gan, pitches=pitches, sample_rate=rate, **unused
        )
        self.gan, self._aligned = (
            GanSystem(config, sounds, shape, spectrograms),
            _is_aligned(config, pitches),
        )
        loudest = _RMS_WITH_EVENTS if shape.event_width else gru.RMS
        gain = round(min(spectrograms.rms, loudest) / gru.RMS, 6)
        self.settings, self.training = _gru_settings(config, pitches[:1] + pitches[-1:], gain)
        self._choices = _choices(config)
        corners.check_count(self._choices, pitched=self.pitched)
        if self.pitched:
            print("  x is the timbre, and y the pitch from {} to {}".format(*self.settings.pitches))
        else:
            print("  x and y are both timbre; y is the pitch only if every name gives one")
        print(f"Before those steps of the GRU come {sum(config.gan_training.steps):,} of the GAN")

    def prepare(self, workdir: Path) -> Path:
        hosts.on_leader(lambda: _check_model_is_kept(workdir))
        self.pad, self.folder = self.choose_pad(workdir)
        self.nodes = np.array(hosts.on_leader(lambda: self.pad.smooth(self.folder).tolist()))
        for folder in (self.folder, self.folder / "endpoints"):
            hosts.on_leader(
                functools.partial(run_folder.check_steps, folder, self.config.train.steps)
            )
        self.baselines = {}
        if self.config.endpoint_baseline:
            ends = dataclasses.replace(self.pad, plan=dataclasses.replace(self.pad.plan, size=2))
            trainer = Trainer(copy.copy(self).learn(ends, ends.even_mesh))
            self.baselines["the endpoints"] = trainer.instrument(
                trainer.run(self.folder / "endpoints")
            )
        self.learn(self.pad, self.nodes)
        return self.folder

    def train_gan(self, workdir: Path) -> TrainedGenerator:
        def generator(system: System, folder: Path, name: str) -> Any:
            trainer = Trainer(system)
            state = trainer.run(folder, when_done=f"{name} is reused")
            return jax.device_put(trainer.kept(state)["params"]["generator"])

        weights, event_weights = generator(self.gan, workdir, "the GAN"), None
        if self.gan.shape.event_width:
            event_weights = generator(
                EventsSystem(self.gan), workdir / "events", "its generator of events"
            )
        return TrainedGenerator(self.gan.shape, weights, event_weights)

    def choose_pad(self, workdir: Path) -> tuple[Pad, Path]:
        """Trains the GAN if need be, and offers its candidates. Returns the pad and its folder."""
        config, generator, page = self.config, self.train_gan(workdir), workdir / "candidates.html"
        anchored = config.gan_training.anchor_weight > 0
        offered = corners.Candidates(
            generator, self.gan.spectrograms, count=config.candidates, anchored=anchored
        )
        hosts.on_leader(lambda: evaluate.write_candidates(page, self.settings, generator, offered))
        choices = self._choices or [*offered.far_apart(2 if self.pitched else 4)]
        folder = workdir / "pads" / self._pad_name(choices)
        named = listed(str(x) if isinstance(x, int) else "a recording" for x in choices)
        print(
            f"Corners: {named}, in {folder}. For others, listen to {page} and add --config.corners="
        )
        return Pad(generator, offered.corners(choices), Smoothing(**config.mesh)), folder

    def _pad_name(self, choices: list[corners.Choice]) -> str:
        """The folder's name for these corners: a hash of everything that changes the GRU."""
        config = json.loads(self.config.to_json())
        config["model"].pop("weight_bits", None)  # It changes only how the GRU is played.
        if own := parts.outside_parts([config["model"].pop("network")]):
            config["model"]["network"] = [*own]
        shaping = [
            config[name]
            for name in ("candidates", "mesh", "model", "gru_training", "with_oscillator")
        ]
        shaping += [config["without_oscillator"]] if self._aligned else []
        digest = hashlib.sha256(
            json.dumps([shaping, config["train"]["batch_size"]], sort_keys=True).encode()
        )
        for choice in choices:
            digest.update(np.asarray(choice, np.float32).tobytes())
        return digest.hexdigest()[:8]

    def learn(self, pad: Pad, nodes: np.ndarray) -> Self:
        """Takes the sounds of this mesh as the training data."""
        sounds, amplitudes = pad.sounds(nodes, self.settings, aligned=self._aligned)
        self.sequences = Sequences(self.settings, self.training, sounds, amplitudes, pad.y)
        return self

    def init(self, key: jax.Array) -> State:
        rng = np.random.default_rng(self.config.seed)
        network = draw_weights(functools.partial(gru.initial_weights, self.settings), rng)
        hidden = gru.first_state(self.settings, self.config.train.batch_size)
        return {"params": {"network": network}, "hidden": hidden.swapaxes(0, 1)}

    def start_from(self, instrument: Instrument) -> State:
        return {"params": {"network": instrument.weights}}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        plan = self.training
        rate = optax.cosine_decay_schedule(plan.learning_rate, plan.decay_steps, plan.final_share)
        return named_optimizer(self.config.optimizer, rate, clip_norm=plan.clip_norm)

    def stages(self) -> list[Stage]:
        return [Stage("GRU", self.config.train.steps, self.update, self.batch)]

    def batch(self, step: int, share: slice) -> Batch:
        rng = np.random.default_rng([self.config.seed, step])
        batch = self.sequences.draw(self.config.train.batch_size, rng)
        return {name: x[share].astype(np.float32) for name, x in batch.items()}

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        """Teacher forcing. Most sequences go on from the `hidden` state of the last batch."""
        place = jnp.broadcast_to(batch["place"], (self.training.samples, *batch["place"].shape))
        first = devices.own_share(state["hidden"], len(keys)) * batch["carried"][:, None, None]
        head_loss = self._mixture_loss if self.settings.head == "mixture" else self._code_loss

        def loss(params: Any) -> tuple[jax.Array, Metrics, jax.Array]:
            def network(inputs: jax.Array) -> Any:
                variables = {"params": params["network"]}
                return gru.network(self.settings).apply(variables, inputs, first.swapaxes(0, 1))

            terms, last = head_loss(network, batch, place)
            return sum(terms.values(), jnp.zeros(())), terms, jnp.swapaxes(last, 0, 1)

        state, (_, terms, last) = self.descend(state, loss)
        return state | {"hidden": devices.gather_batch(last)}, terms

    def _past(self, samples: jax.Array) -> jax.Array:
        """Each sample's past: [taps + length, examples] to [length, examples, taps]."""
        length = self.training.samples
        return jnp.stack([samples[at : at + length] for at in range(self.settings.taps)], axis=2)

    def _code_loss(self, network: Any, batch: Batch, place: jax.Array) -> tuple[Metrics, Any]:
        settings, past = self.settings, self._past(dsp.mulaw_encode(batch["fed_back"].T))
        waves = gru.harmonics_of(settings, batch["turns"].T, batch["speed"].T)
        outputs, last = network(gru.inputs_of(settings, past, place, waves))
        codes = dsp.mulaw_encode(batch["audio"].T[settings.taps :])
        return {"cross_entropy": gru.cross_entropy(settings, outputs, codes).mean()}, last

    def _mixture_loss(self, network: Any, batch: Batch, place: jax.Array) -> tuple[Metrics, Any]:
        past, powers = self._past(batch["fed_back"].T), batch["powers"].swapaxes(0, 1)
        outputs, last = network(gru.mixture_inputs(past, powers, place))
        prediction, samples = mixture.predict(outputs, past, powers), batch["audio"].T
        surprisal = mixture.negative_log_likelihood(prediction, samples[self.settings.taps :])
        squares = jnp.sum(prediction.predictor**2, axis=2)
        terms = {"cross_entropy": surprisal.mean(), "predictor": _PREDICTOR_WEIGHT * squares.mean()}
        if self.settings.harmonics:
            error = mixture.amplitude_error(prediction, batch["amplitudes"][None])
            # As a logarithm, it keeps its pull while the error gets small.
            terms["harmonics"] = _HARMONICS_WEIGHT * jnp.log(
                devices.mean_over_devices(error) + 1e-6
            )
        return terms, last

    def instrument(self, state: State) -> SoundModelInstrument:
        weights = jax.tree.map(to_half_precision, state["params"]["network"])
        return SoundModelInstrument(self.settings, weights)

    def preview(self, state: State) -> Preview:
        across = np.linspace(0, 1, 2 * self.settings.sample_rate)
        return Preview({"diagonal": self.instrument(state).render({"x": across, "y": across})})

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        instruments: Any = {"the mesh": self.instrument(state), **self.baselines}
        folders = {"workdir": workdir, "folder": self.folder}
        return evaluate.evaluate(
            self.config, self.split, self.pad, self.nodes, instruments, **folders
        )


def _check_model_is_kept(workdir: Path) -> None:
    """The run's model file is a copy of a pad's, and may be replaced only while that is there."""
    step = run_folder.model_step(workdir)
    if step > max(map(run_folder.model_step, workdir.glob("pads/*")), default=0):
        raise UserError(
            f"{workdir} holds a model of step {step} whose folder under pads is gone: move the "
            "model away, or choose another --workdir"
        )
