"""A `System` in the loop: its optimisers, averaged weights, validation and model file."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.compilation import ONCE, jit_with
from neurosynth_jax.errors import UserError
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.optim import descent
from neurosynth_jax.training import (
    fine_tuning,
    hosts,
    loop,
    precision,
    run_folder,
    stopping,
)
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Metrics, State, System


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    system: System
    source: fine_tuning.Source | None = None
    sample_rate: int | None = None  # Of previews; by default that of the system's sounds.

    def initial_state(self) -> State:
        system = self.system
        init = system.init if system.draws_on_host else jit_with(ONCE, system.init)
        state = init(jax.random.key(system.config.seed))
        if not (isinstance(state, dict) and isinstance(state.get("params"), dict)):
            raise UserError(f'{type(system).__name__}.init must return {{"params": {{name: ...}}}}')
        if self.source:
            state = self.source.transfer(system.start_from(self.source.instrument), state)
        params = state["params"]
        state = state | {"optimizer": initial_optimizers(system, params), "step": np.int32(0)}
        if system.ema_decay:
            state["average"] = {k: x for k, x in params.items() if k in (system.averaged or params)}
        if system.validation_loss:
            state["validation"] = stopping.first_validation(params)
        return state

    def stages(self) -> list[loop.Stage]:
        return [
            dataclasses.replace(stage, update=functools.partial(self._update, stage.update))
            for stage in self.system.stages()
        ]

    def _update(self, update: loop.Update, state: State, *inputs: Any) -> tuple[State, Metrics]:
        with precision.products_in(precision.choose(self.system.config, self.system)):
            state, metrics = update(state, *inputs)
        system, step = self.system, state["step"] + 1
        state = state | {"step": step}
        if system.ema_decay:
            # The decay starts small, so that the average forgets the initial weights.
            ema_decay = jnp.minimum(system.ema_decay, step / (step + 10))
            latest = {name: state["params"][name] for name in state["average"]}
            state["average"] = optax.incremental_update(latest, state["average"], 1 - ema_decay)
        if system.validation_loss:
            last, every = state["validation"], system.config.train.review_every
            with precision.products_in("float32"):
                state["validation"] = stopping.validate(
                    last, _latest_params(state), step, system.validation_loss, every=every
                )
            metrics = metrics | {"held_out_loss": state["validation"]["loss"]}
        return state, metrics

    def steps(self) -> Iterator[tuple[int, State, Metrics]]:
        """Takes each step and writes nothing. A state is valid until the next one is asked for."""
        size, seed = self.system.config.train.batch_size, self.system.config.seed
        taken = loop.take_steps(self.initial_state(), self.stages(), size, seed=seed)
        for step, _, state, metrics in taken:
            yield step, state, jax.block_until_ready(metrics)

    def trained(self) -> Any:
        """The instrument after all steps, with nothing written."""
        return self.instrument(collections.deque(self.steps(), maxlen=1)[0][1])

    def kept(self, state: State) -> State:
        """The state on the host, with the averaged or the best weights as its `params`."""
        state = loop.on_host(state)
        kept = {"params": _latest_params(state)}
        # Before the first review, only the first step's weights have been validated.
        if "validation" in state and state["step"] >= self.system.config.train.review_every:
            kept = {"params": state["validation"]["best"], "step": state["validation"]["best_step"]}
        own = {k: x for k, x in state.items() if k not in ("optimizer", "average", "validation")}
        return own | kept

    def instrument(self, state: State) -> Instrument | None:
        """The system's, which also says how it was made."""
        instrument = self.system.instrument(kept := self.kept(state))
        if instrument is None:
            return None
        training = {"step": int(kept["step"]), "config": shareable(self.system.config)}
        about = {"credit": self.system.sounds.credit, **instrument.about, "training": training}
        about = self.source.credited(about) if self.source else about
        return dataclasses.replace(instrument, about=about)

    def run(self, folder: Path | None, *, also_in: Sequence[Path] = (), **options: Any) -> State:
        """Trains or resumes. The model file is kept up to date in `folder`, and `also_in` others.

        The `options` are those of `loop.train`.
        """
        config = self.system.config
        kept_step = hosts.on_leader(lambda: run_folder.model_step(folder)) if folder else 0
        early = stopping.EarlyStopping(config.train.patience if self.system.validation_loss else 0)

        def save(state: State, step: int) -> None:
            # A run that is making up for lost checkpoints must not replace a better model.
            if folder and step >= kept_step and (instrument := self.instrument(state)):
                for place in {folder, *also_in}:
                    instrument.save(place / model_file.FILE_NAME)

        def preview(state: State) -> Preview:
            made = self.system.preview(self.kept(state))
            rate = self.sample_rate or (self.system.sounds.sample_rate if made.sounds else 0)
            return dataclasses.replace(made, sample_rate=rate)

        return loop.train(
            self.initial_state(),
            self.stages(),
            config.train,
            workdir=folder,
            seed=config.seed,
            preview=preview,
            on_checkpoint=save,
            why_to_stop=lambda state, step: early.why_to_stop(state.get("validation"), step),
            **options,
        )


def initial_optimizers(system: System, params: dict[str, Any]) -> dict[str, Any]:
    def initialize(params: dict[str, Any]) -> dict[str, Any]:
        return {k: descent.as_optimizer(system.optimizer(k)).init(x) for k, x in params.items()}

    return jit_with(ONCE, initialize)(params)


def _latest_params(state: State) -> dict[str, Any]:
    final = {k: descent.final_params(x, state["optimizer"][k]) for k, x in state["params"].items()}
    return final | state.get("average", {})
