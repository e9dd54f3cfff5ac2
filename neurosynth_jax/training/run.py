"""From a system's parts to a trained state, with its model file kept up to date."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

from ml_collections import ConfigDict

from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.training import hosts, loop, run_folder
from neurosynth_jax.training.store import Preview


class Run(Protocol):
    """What each system makes of a config and its sounds."""

    @property
    def config(self) -> ConfigDict: ...

    def stages(self) -> Sequence[loop.Stage]: ...

    def preview(self, state: loop.State) -> Preview: ...

    def instrument(self, state: loop.State, step: int) -> Instrument: ...


def check_train_config(config: ConfigDict) -> None:
    """Refuses bad values in what `train_run` reads: the seed and the `train` section."""
    for name in ("steps", "batch_size", "log_every", "preview_every"):
        check_range(f"train.{name}", config.train[name], 1, 2**31 - 1)
    check_range("train.checkpoint_seconds", config.train.checkpoint_seconds, 0, math.inf)
    check_range("seed", config.seed, 0, 2**31 - 1)


def train_run(
    run: Run,
    state: loop.State,
    workdir: Path,
    *,
    why_to_stop: Callable[[loop.State, int], str] = lambda state, step: "",
    also_in: Sequence[Path] = (),
) -> tuple[loop.State, int]:
    """`loop.train`, which writes the instrument beside every checkpoint, and `also_in` others."""

    kept_step = hosts.on_leader(lambda: run_folder.model_step(workdir))

    def save(state: loop.State, step: int) -> None:
        if step >= kept_step:  # Else the run is making up for lost checkpoints.
            for folder in (workdir, *also_in):
                run.instrument(state, step).save(folder / model_file.FILE_NAME)

    return loop.train(
        state,
        run.stages(),
        run.config.train,
        workdir=workdir,
        seed=run.config.seed,
        preview=run.preview,
        on_checkpoint=save,
        why_to_stop=why_to_stop,
    )
