"""The training loop of every system.

The loop knows nothing of models. Its state is any pytree of arrays, so it can hold several
networks, optimisers and running statistics, and a system says in `Stage`s how that changes.
Batches and keys follow from the step, which makes a resumed run equal an unbroken one.
"""

import contextlib
import dataclasses
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.training import devices
from neurosynth_jax.training.checkpoints import Checkpoints
from neurosynth_jax.training.journal import Journal

State = Any
Update = Callable[[State, Any, jax.Array], tuple[State, dict[str, jax.Array]]]


@dataclasses.dataclass(frozen=True)
class Stage:
    """Some steps of one kind. The state has the same structure in every stage."""

    name: str
    steps: int
    # (state, this device's share of the batch, the step's key) -> (state, measurements).
    # Pure. It must give every device the same state: see `devices`.
    update: Update
    # The batches from a step of this stage on, each a pytree of [batch size, ...] arrays.
    batches: Callable[[int], Iterator[Any]]
    # Runs once before the stage's first step: to reset an optimiser, say.
    enter: Callable[[State], State] = lambda state: state


@dataclasses.dataclass(frozen=True)
class Preview:
    scalars: Mapping[str, float]
    sounds: Mapping[str, np.ndarray]
    sample_rate: int


def train_config() -> ConfigDict:
    """The `train` section of a config."""
    return ConfigDict(
        {
            "steps": 1000,
            "batch_size": 8,
            "log_every": 10,
            "preview_every": 250,
            "checkpoint_seconds": 60.0,
        }
    )


def check_train_config(config: ConfigDict) -> None:
    for name in ("steps", "batch_size", "log_every", "preview_every"):
        check_range(f"train.{name}", config[name], 1, 2**31 - 1)
    check_range("train.checkpoint_seconds", config.checkpoint_seconds, 0, math.inf)


def on_host(tree: Any) -> Any:
    """NumPy copies, which stay valid when the next step reuses the state's memory."""
    return jax.tree.map(np.array, tree)


def parallelize(update: Update, *, seed: int, on: Sequence[Any]) -> Callable[..., Any]:
    """`update` as (state, split batch, step) -> (state, measurements), across devices."""

    def step_fn(state: State, batch: Any, step: jax.Array) -> tuple[State, Any]:
        state, measured = update(state, batch, jax.random.fold_in(jax.random.key(seed), step))
        return state, devices.mean_over_devices(measured)

    return jax.pmap(
        step_fn, devices.AXIS, in_axes=(None, 0, None), out_axes=None, devices=on, donate_argnums=0
    )


def train(
    state: State,
    stages: Sequence[Stage],
    config: ConfigDict,
    *,
    workdir: Path,
    seed: int,
    preview: Callable[[State], Preview] | None = None,
    on_checkpoint: Callable[[State, int], None] = lambda state, step: None,
) -> tuple[State, int]:
    """Runs the stages from the newest checkpoint on. Returns the last state and its step.

    On Ctrl-C or SIGTERM it saves and raises `SystemExit`. If a measurement or the state stops
    being finite it raises `UserError`, and does not save.
    """
    total = sum(stage.steps for stage in stages)
    with contextlib.ExitStack() as stack:
        checkpoints = stack.enter_context(contextlib.closing(Checkpoints(workdir / "checkpoints")))
        step = checkpoints.latest_step or 0
        if step:
            state = checkpoints.restore(state)
            finished = f"Already trained to step {step}; a larger --config.train.steps goes on"
            print(f"Resuming from step {step} of {total}" if step < total else finished, flush=True)
        if step >= total:
            on_checkpoint(state, step)
            return state, step
        journal = stack.enter_context(contextlib.closing(Journal(workdir, step=step)))
        progress = stack.enter_context(_progress_bar(step, total))
        signals = stack.enter_context(_deferred_signals())
        save_at = time.monotonic() + config.checkpoint_seconds

        steps = _steps(state, stages, config.batch_size, seed=seed, first=step)
        for step, stage, state, measured in steps:
            scalars = {name: float(value) for name, value in jax.device_get(measured).items()}
            _check_finite(scalars, step, checkpoints)
            if step % config.log_every == 0:
                journal.scalars(step, stage.name, scalars)
                progress.set_postfix(scalars, refresh=False)
            if preview and step % config.preview_every == 0:
                shown = preview(state)
                _check_finite(shown.scalars, step, checkpoints)
                journal.scalars(step, stage.name, shown.scalars)
                journal.audio(step, shown.sounds, sample_rate=shown.sample_rate)
            progress.set_description(stage.name, refresh=False)
            progress.update()

            stop_signal = signals[0] if signals else 0
            if stop_signal or step == total or time.monotonic() >= save_at:
                _check_finite({"the state": state}, step, checkpoints)
                checkpoints.save(step, state)
                on_checkpoint(state, step)
                save_at = time.monotonic() + config.checkpoint_seconds
            if stop_signal:
                progress.close()
                print(f"Stopped and saved at step {step}; the same command resumes", flush=True)
                raise SystemExit(128 + stop_signal)
    return on_host(state), step


def _steps(
    state: State, stages: Sequence[Stage], batch_size: int, *, seed: int, first: int
) -> Iterator[tuple[int, Stage, State, Any]]:
    """Takes each remaining step. A yielded state is valid only until the next one is asked for."""
    on = devices.choose_devices(batch_size)
    end = 0
    for stage in stages:
        start, end = end, end + stage.steps
        if max(first, start) >= end:
            continue
        if first <= start:
            state = stage.enter(state)
        # Copies, because donation must not reach the caller's arrays, nor one buffer twice.
        state = devices.replicate(on_host(state), on)
        update = parallelize(stage.update, seed=seed, on=on)
        batches = stage.batches(max(first - start, 0))
        batch = next(batches)
        for step in range(max(first, start), end):
            state, measured = update(state, devices.split_batch(batch, len(on)), np.int32(step))
            if step + 1 < end:
                batch = next(batches)  # While the devices work.
            yield step + 1, stage, state, measured


def _check_finite(values: Mapping[str, Any], step: int, checkpoints: Checkpoints) -> None:
    for name, tree in values.items():
        if not all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(tree)):
            saved = checkpoints.latest_step
            kept = f"the checkpoint of step {saved} is intact" if saved else "nothing was saved"
            raise UserError(
                f"{name} is not finite at step {step}, and {kept}: "
                "try a lower learning rate in a new --workdir"
            )


def _progress_bar(step: int, total: int) -> tqdm:
    in_terminal = sys.stderr.isatty()
    return tqdm(
        initial=step,
        total=total,
        unit="step",
        smoothing=0.05,
        mininterval=0.2 if in_terminal else 15,
    )


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects Ctrl-C and SIGTERM for the loop to act on. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
