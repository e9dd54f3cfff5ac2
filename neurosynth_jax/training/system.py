"""What differs from one trained model to the next. `train` does all the rest."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import optax
from ml_collections import ConfigDict

from neurosynth_jax.datasets.crops import Dataset, split_into_datasets
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation, noise_baseline, spaced
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.optim import _one_pass, descent
from neurosynth_jax.training import devices
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer
from neurosynth_jax.training.store import Preview

State = dict[str, Any]
Batch = Any  # A pytree of [examples, ...] arrays.
Metrics = dict[str, jax.Array]
_MOST_SCORED = 32


class System:
    """A model and its training. A subclass supplies `name`, `init` and `update`, at the least.

    The state is a dict. Its `params` hold each network's parameters by name, and `init` may add
    other entries, such as batch statistics. `train` adds each network's `optimizer` state, the
    `step`, and the `average` of the weights. docs/your-own-system.md builds a subclass.

    Attributes:
        config: The run's config.
        sounds: All that its `data` section names.
    """

    name: ClassVar[str]  # What a config's `system` calls it.
    title: ClassVar[str] = ""  # For the banner and the report.
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}  # Of config keys, beyond the usual.
    reading: ClassVar[Mapping[str, Any]] = {}  # Options of `run_folder.load_data`.
    free_sections: ClassVar[Sequence[str]] = ()  # Of the config, which may change on resuming.
    draws_on_host: ClassVar[bool] = False  # Its `init` uses `draw_weights`, and is not compiled.
    averaged: Sequence[str] | None = None  # The networks that `ema_decay` is for; by default all.

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        self.config, self.sounds = config, sounds

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        """Raises `UserError` for a config that cannot work, before any data is read."""

    @classmethod
    def bfloat16_platforms(cls, config: ConfigDict) -> Sequence[str]:
        """Those of "cpu", "gpu" and "tpu" on which `train.precision=auto` may take bfloat16."""
        return ()

    def prepare(self, workdir: Path) -> Path:
        """Work in the run folder before the first step. Returns the folder for checkpoints."""
        return workdir

    # Training.

    def init(self, key: jax.Array) -> State:
        """The initial state: `{"params": {network: parameters}}`, and any other entries."""
        raise NotImplementedError(f"{type(self).__name__} needs init(key)")

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        """One pure step on a device's share of the batch, with a random key for each example.

        It must give every device the same state, as `descend` does. Metrics are averaged.
        """
        raise NotImplementedError(f"{type(self).__name__} needs update(state, batch, keys)")

    def batch(self, step: int, share: slice) -> Batch:
        """This host's `share` of a step's examples. It may depend on the seed and step alone."""
        size, seed = self.config.train.batch_size, self.config.seed
        return self.datasets[0].batch(step, share, batch_size=size, seed=seed)

    def stages(self) -> Sequence[Stage]:
        return [Stage("train", self.config.train.steps, self.update, self.batch)]

    def optimizer(self, network: str) -> optax.GradientTransformation:
        return named_optimizer(self.config.optimizer, self.config.optimizer.learning_rate)

    @property
    def ema_decay(self) -> float:
        """Of the exponential moving average of the weights, which is what is kept; 0 for none."""
        return self.config.optimizer.get("averaging", 0.0)

    # A pure function of `params`. With it, the weights for which it was lowest are kept.
    validation_loss: Callable[..., jax.Array] | None = None

    def start_from(self, instrument: Instrument) -> State:
        """What `--init` takes from an instrument, in the state's structure."""
        return {"params": instrument.weights}

    # Results. Each of these gets a state on the host, whose `params` are those that are kept.

    def instrument(self, state: State) -> Instrument | None:
        """What the model file holds. Without an instrument there is no such file."""
        return None

    def preview(self, state: State) -> Preview:
        """Sounds and measures for TensorBoard. By default the instrument at its defaults."""
        instrument = self.instrument(state)
        return Preview({"default": instrument.render()} if instrument else {})

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        """What the report shows. By default held-out sounds, encoded and rendered again."""
        instrument = self.instrument(state)
        if not (instrument and "encode" in instrument.abilities):
            return Evaluation(sounds=self.preview(state).sounds)
        dataset, pairs = self.datasets[1] or self.datasets[0], []
        for index in spaced(range(len(dataset)), _MOST_SCORED):
            audio = dataset[index]["audio"]
            seconds = len(audio) / instrument.sample_rate
            again = instrument.render(instrument.encode(audio), seconds=seconds)
            pairs.append(Pair(dataset.names[index], audio, again, noise_baseline(audio)))
        side = "held-out" if self.datasets[1] else "training"
        return Evaluation(pairs, facts={"Scored on": f"{side} sounds"})

    # For a subclass to use.

    @functools.cached_property
    def datasets(self) -> tuple[Dataset, Dataset]:
        """Crops of `examples.seconds`: for training, and of the share `split.validation`."""
        seconds, share = self.config.examples.seconds, self.config.split.validation
        return split_into_datasets(self.sounds, seconds=seconds, validation=share)

    def descend(
        self,
        state: State,
        loss: Callable[[Any], Any],
        *networks: str,
        clip_norm: float = 0,
        optimizer: Any = None,
    ) -> tuple[State, Any]:
        """Inside `update`: a step of these networks, or of all, on `loss(params)`.

        The loss returns the mean over this device's examples, alone or as the first of a tuple.
        Its gradient is averaged over devices. Returns the next state, and what `loss` returned.
        `clip_norm` bounds the networks' gradients together. An `optimizer` stands in for theirs.
        """
        optimizers = {
            name: optimizer or self.optimizer(name) for name in networks or state["params"]
        }
        params, states, output = descent.descend(
            optimizers,
            loss,
            state["params"],
            state["optimizer"],
            axis_name=devices.AXIS,
            clip_norm=clip_norm,
        )
        return state | {"params": params, "optimizer": states}, output

    once = staticmethod(_one_pass.once)

    @staticmethod
    def mean_over_devices(tree: Any) -> Any:
        """Inside `update`: for a statistic of the batch that goes into the state."""
        return devices.mean_over_devices(tree)
