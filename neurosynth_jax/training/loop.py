"""The training loop, which knows nothing of models.

Batches and keys follow from the seed and the step, which makes a resumed run equal an unbroken one.
"""

import collections
import contextlib
import dataclasses
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from neurosynth_jax.progress import Forecast, progress_bar
from neurosynth_jax.training import devices, hosts
from neurosynth_jax.training.checkpoints import from_numpy, to_numpy
from neurosynth_jax.training.feeding import Feed
from neurosynth_jax.training.store import NoStore, Preview, Store

State = Any
Update = Callable[[State, Any, jax.Array], tuple[State, dict[str, jax.Array]]]
STEPS_AT_ONCE = 10  # On an accelerator.
_FIRST_CHECKPOINT_SECONDS = 30  # It is read back, which shows early whether the storage works.


@dataclasses.dataclass(frozen=True)
class Stage:
    """Some steps of one kind. The state has the same structure in every stage."""

    name: str
    steps: int
    update: Update  # As `System.update`.
    batch: Callable[[int, slice], Any]  # As `System.batch`.
    enter: Callable[[State], State] = lambda state: state  # Runs before the stage's first step.
    batch_size: int = 0  # If it is not `train.batch_size`, of which it must be a multiple.


def on_host(tree: Any) -> Any:
    """NumPy copies, which stay valid when the next step reuses the state's memory."""
    return jax.tree.map(lambda leaf: from_numpy(leaf, to_numpy(leaf).copy()), tree)


def parallelize(update: Update, on: Sequence[Any]) -> Any:
    """`update` over devices: (state, the whole batch, seed, step) -> (state, metrics)."""
    return _over_devices(functools.partial(_step, update), on, axis=0, others=2)


def parallelize_many(update: Update, on: Sequence[Any]) -> Any:
    """(state, stacked batches, seed, first step, count, table) -> (state, metrics [batches]).

    It takes a step on each of the first `count` batches, so one program serves every count.
    Unless the table is None, a batch names rows of it.
    """
    step = jax.jit(functools.partial(_step, update))  # It is then traced once for both uses.

    def steps(state: State, batches: Any, seed: Any, first: Any, count: Any, table: Any) -> Any:
        def batch(i: Any) -> Any:
            own = jax.tree.map(lambda x: x[i], batches)
            return own if table is None else jax.tree.map(lambda x: x[own], table)

        def take(i: jax.Array, carry: Any) -> Any:
            state, metrics = step(carry[0], batch(i), seed, first + i)
            return state, jax.tree.map(lambda row, x: row.at[i].set(x), carry[1], metrics)

        names = step.eval_shape(state, batch(0), seed, first)[1]
        blank = {name: jnp.zeros(len(jax.tree.leaves(batches)[0])) for name in names}
        return jax.lax.fori_loop(0, count, take, (state, blank))

    return _over_devices(steps, on, axis=1, others=4)


def _step(update: Update, state: State, batch: Any, seed: Any, step: Any) -> tuple[State, Any]:
    key = jax.random.fold_in(jax.random.key(seed), step)
    keys = devices.example_keys(key, len(jax.tree.leaves(batch)[0]))
    state, metrics = update(state, batch, keys)
    return state, devices.mean_over_devices(metrics)


def _over_devices(
    function: Callable[..., Any], on: Sequence[Any], *, axis: int, others: int
) -> Any:
    """For a function of a state, examples to share along an axis, and some other arguments."""
    whole, shared = devices.shardings(on, axis=axis)
    inputs = whole, shared, *[whole] * others
    specs: Any = {"in_specs": tuple(x.spec for x in inputs), "out_specs": whole.spec}
    mapped = jax.shard_map(function, mesh=whole.mesh, check_vma=False, **specs)
    return jax.jit(mapped, in_shardings=inputs, out_shardings=whole, donate_argnums=0)


def steps_at_once() -> int:
    """A call costs an accelerator as much as a small step. A CPU's convolutions slow in a loop."""
    return 1 if jax.default_backend() == "cpu" else STEPS_AT_ONCE


def train(
    state: State,
    stages: Sequence[Stage],
    config: ConfigDict,
    *,
    workdir: Path | None,
    seed: int,
    preview: Callable[[State], Preview] | None = None,
    on_checkpoint: Callable[[State, int], None] = lambda state, step: None,
    why_to_stop: Callable[[State, int], str] = lambda state, step: "",
    when_done: str = "a larger --config.train.steps goes on",
    previews_last: bool = False,
) -> State:
    """Runs the stages from the newest checkpoint on, and returns the last state.

    On Ctrl-C or SIGTERM it saves and raises `SystemExit`. If a metric or the state stops
    being finite it raises `UserError`, and does not save. Without a `workdir` it writes nothing.
    `preview` and `on_checkpoint` run on the leader only. The run ends early once `why_to_stop`
    gives a reason. Every host asks after every call, so it should seldom wait for the devices.
    """
    total = sum(stage.steps for stage in stages)
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(
            contextlib.closing(Store(workdir, on_checkpoint) if workdir else NoStore())
        )
        state, step = store.resume(state)
        reason = why_to_stop(state, step)
        if reason or step >= total:
            print(f"Already trained to step {step}; {reason or when_done}")
            store.save(state, step)
            return state
        if step:
            print(f"Resuming from step {step} of {total}", flush=True)
        progress = stack.enter_context(_progress_bar(step, total))
        signals = stack.enter_context(_deferred_signals()) if workdir else []
        save_at = time.monotonic() + min(config.checkpoint_seconds, _FIRST_CHECKPOINT_SECONDS)
        # Hosts must stop and save at the same step, and agreeing on that costs a round trip.
        decide_every = 1 if jax.process_count() == 1 else config.log_every
        unread: collections.deque[tuple[range, str, Any]] = collections.deque()
        forecast = Forecast({stage.name: stage.steps for stage in stages})

        def read_metrics(*, leave: int = 0) -> None:
            """Waits for all but the last `leave` calls, and checks and logs their metrics."""
            while len(unread) > leave:
                taken, name, metrics = unread.popleft()
                columns = {key: np.ravel(x) for key, x in jax.device_get(metrics).items()}
                for row, at in enumerate(taken):
                    scalars = {key: float(x[row]) for key, x in columns.items()}
                    store.check_finite(scalars, at)
                    if at % config.log_every == 0:
                        store.log(at, name, scalars)
                        progress.set_postfix(scalars, refresh=False)
                progress.set_description(name, refresh=False)
                progress.update(len(taken))
                if workdir and (line := forecast.after(taken[-1], name)):
                    progress.write(line)

        pace: Any = {"at_once": steps_at_once(), "breaks": (config.preview_every, config.log_every)}
        steps, before = (
            take_steps(state, stages, config.batch_size, seed=seed, first=step, **pace),
            step,
        )
        for step, stage, state, metrics in steps:
            unread.append((range(before + 1, step + 1), stage.name, metrics))
            before = step
            read_metrics(leave=1)  # A call late, so that the devices always have one queued.
            if preview and (step % config.preview_every == 0 or (previews_last and step == total)):
                read_metrics()
                store.log_preview(step, stage.name, functools.partial(preview, state))
            reason = why_to_stop(state, step) if step < total else ""
            if step % decide_every and step < total and not reason:
                continue
            stop_signal, due = hosts.highest(max(signals, default=0), time.monotonic() >= save_at)
            if stop_signal or due or reason or step == total:
                read_metrics()
                store.save(state, step)
                save_at = time.monotonic() + config.checkpoint_seconds
            if stop_signal:
                progress.close()
                print(f"Stopped and saved at step {step}; the same command resumes", flush=True)
                raise SystemExit(128 + stop_signal)
            if reason:
                progress.close()
                print(f"Stopped early at step {step}: {reason}", flush=True)
                break
    return on_host(state)


def take_steps(
    state: State,
    stages: Sequence[Stage],
    batch_size: int,
    *,
    seed: int,
    first: int = 0,
    at_once: int = 1,
    breaks: Sequence[int] = (),
) -> Iterator[tuple[int, Stage, State, Any]]:
    """Takes each step from `first` on, and writes nothing.

    It yields after each call of up to `at_once` steps, and so at every multiple of the `breaks`.
    A yielded state is valid only until the next one is asked for.
    """
    on = devices.choose_devices(batch_size)
    end = 0
    for stage in stages:
        start, end = end, end + stage.steps
        if max(first, start) >= end:
            continue
        if first <= start:
            state = stage.enter(state)
        # Copies, because donation must not reach the caller's arrays, nor one buffer twice.
        state = jax.device_put(on_host(state), devices.shardings(on)[0])
        update = (parallelize if at_once == 1 else parallelize_many)(stage.update, on)
        feed = Feed(stage.batch, hosts.share_of_batch(stage.batch_size or batch_size), on, at_once)
        for call, batch in feed.over(_calls(range(max(first, start), end), at_once, breaks)):
            more = () if at_once == 1 else (np.int32(len(call)), feed.table)
            state, metrics = update(state, batch, np.int32(seed), np.int32(call.start), *more)
            yield call.stop, stage, state, metrics


def _calls(steps: range, at_once: int, breaks: Sequence[int]) -> Iterator[range]:
    while steps:
        count = min([at_once, *(every - steps.start % every for every in breaks)])
        yield steps[:count]
        steps = steps[count:]


def _progress_bar(step: int, total: int) -> tqdm:
    return progress_bar(
        initial=step,
        total=total,
        unit="step",
        disable=not hosts.is_leader(),
        smoothing=0.05,
        leave=True,
        delay=0,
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
