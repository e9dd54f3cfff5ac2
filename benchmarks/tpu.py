"""Compiles every system for a TPU v5e, without one, and checks that each fits a chip's memory.

    make test-tpu
    make test-tpu ARGS="pcinr --preset=paper,tcnn --chips=1"

Nothing is run: libtpu only compiles, for a description of the hardware.
"""

import argparse
import dataclasses
import functools
import importlib.metadata
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.harness import trainer_of
from neurosynth_jax.compilation import for_every_platform
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.systems.framed import encoding
from neurosynth_jax.systems.framed.settings import SPAN
from neurosynth_jax.systems.harmonic import fitting, targets, timbre
from neurosynth_jax.systems.harmonic import inversion as harmonic_inversion
from neurosynth_jax.systems.pcinr import inversion as pcinr_inversion
from neurosynth_jax.systems.sound_model import generator
from neurosynth_jax.systems.sound_model.sequences import Sequences
from neurosynth_jax.training import devices, loop
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.trainer import Trainer

_INVERTED_SOUNDS = 8  # As many as `encode` takes at once.
_VIOLIN_PHRASES = 48


@dataclasses.dataclass(frozen=True)
class Step:
    """A training step, whose batch is shared among the chips."""

    name: str
    update: loop.Update
    state: Any
    batch: Any
    stage: loop.Stage
    first: int  # The number of the stage's first step.


@dataclasses.dataclass(frozen=True)
class Inversion:
    """A function that runs on one chip."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


Programs = Iterator[Step | Inversion]


def _built_in(spec: str, count: int, *, repeated: bool = False, **changes: Any) -> Any:
    """A trainer on `count` built-in sounds, perhaps `repeated` up to the config's own count."""
    config = load_config(spec, {"data.source": "", "data.count": count} | changes)
    trainer = trainer_of(config)
    if repeated:
        sounds, times = trainer.system.sounds, load_config(spec).data.count // count
        trainer.system.sounds = dataclasses.replace(
            sounds, clips=sounds.clips * times, audio=Storage([*sounds.audio] * times)
        )
    return trainer


def _steps(trainer: Trainer) -> Iterator[Step]:
    state, first = trainer.initial_state(), 0
    for stage in trainer.stages():
        if stage.steps:
            batch = stage.batch(first, slice(None))
            yield Step(stage.name, stage.update, state, batch, stage, first)
        first += stage.steps


def pcinr(words: str) -> Programs:
    trainer = _built_in(f"diverse:{words}", 4, repeated=True)
    yield from _steps(trainer)
    model, params = trainer.system.decoder, trainer.initial_state()["params"]
    if "latents" in params:
        probed = pcinr_inversion.probe_candidates.eval_shape(
            model, params["network"], params["latents"]
        )
        sounds = np.zeros((_INVERTED_SOUNDS, model.settings.window), np.float32)
        invert = functools.partial(pcinr_inversion.invert, model)
        yield Inversion("inversion", invert, (params["network"], probed, sounds))


def framed(words: str) -> Programs:
    trainer = _built_in(f"diverse:{words},framed", 2)
    yield from _steps(trainer)
    s, count = trainer.system.settings, encoding.STRETCHES_AT_ONCE
    spans = np.zeros((count, SPAN), np.float32), np.full(count, SPAN)

    def encode(network: Any, spans: Any) -> Any:
        sines, _ = encoding.grow_stretches(s, spans)
        return encoding.finish_stretches(s, network, (*spans, *sines, np.full(count, s.units)))

    yield Inversion("inversion", encode, (trainer.initial_state()["params"]["network"], spans))


def tone_transfer(words: str) -> Programs:
    changes: Any = {"data.phrases": _VIOLIN_PHRASES}  # The step holds the held-out tenth of them.
    yield from _steps(_built_in(f"tone_transfer:{words}", 0, **changes))


def harmonic(words: str) -> Programs:
    # With fewer notes than a batch, shuffling them would be most of the host's work.
    trainer = _built_in(f"harmonic:{words}", 2 if "test" in words else 128)
    yield from _steps(trainer)
    settings, plan = trainer.system.settings, fitting.Plan()
    note, weights = trainer.system.analyze(0), trainer.initial_state()["params"]
    blank = timbre.unpack(settings, jax.numpy.zeros(sum(timbre.sizes(settings))))
    yield Inversion(
        "inversion of levels",
        functools.partial(fitting.fit_levels, settings, plan),
        (weights, targets.measure(note, settings), blank),
    )
    free, fixed = harmonic_inversion.starting_point(settings, note, blank, middle_seconds=1.0)
    yield Inversion(
        "inversion of the waveform",
        functools.partial(fitting.fit_waveform, settings, plan),
        (weights["network"], free, fixed),
    )


def fader_rave(words: str) -> Programs:
    yield from _steps(_built_in(f"fader_rave:{words}", 8))


def icgan(words: str) -> Programs:
    yield from _steps(_built_in(f"icgan:{words}", 32))


def sound_model(words: str) -> Programs:
    trainer = _built_in(f"sound_model:{words}", 64)
    system, gan, shape = trainer.system, trainer.system.gan, trainer.system.gan.shape
    yield from _steps(Trainer(gan))
    sounds, amplitudes = (
        np.zeros((2, 2, shape.sample_rate), np.float32),
        np.ones((2, 2, system.settings.harmonics)),
    )
    system.sequences = Sequences(
        system.settings, system.training, sounds, amplitudes, np.arange(2.0)
    )
    yield from _steps(trainer)

    z, weights = np.zeros(shape.latent_size, np.float32), gan.init(None)["params"]["generator"]
    pitch, wanted = shape.one_hot(gan.spectrograms.pitches[:1]), gan.spectrograms.steady[0, :, 0]
    yield Inversion(
        "inversion of a corner",
        functools.partial(generator.invert_spectrum, shape),
        (weights, z, pitch, wanted),
    )


SYSTEMS: dict[str, Callable[[str], Programs]] = {
    system.__name__: system
    for system in (pcinr, framed, tone_transfer, harmonic, fader_rave, icgan, sound_model)
}


def matching_requirement() -> str:
    """What `jax[tpu]` requires, such as `libtpu==0.0.23.*`."""
    listed = importlib.metadata.requires("jax") or []
    return next(line for line in listed if line.startswith("libtpu")).partition(";")[0].strip()


def install(folder: Path) -> None:
    """Into a folder of its own, since JAX loads any libtpu that it can import."""
    wanted, stamp = matching_requirement(), folder / "requirements.txt"
    if stamp.exists():
        if stamp.read_text() == wanted:
            return
        shutil.rmtree(folder)
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--upgrade"]
    subprocess.run([*pip, "--target", str(folder), wanted], check=True)
    stamp.write_text(wanted)


TOPOLOGY = "v5e:2x2"
CHIP_BYTES = 15.75 * 2**30  # What the runtime leaves to programs of a v5e's 16 GiB.
_WITHOUT_A_CLOUD = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
}


def _placed(tree: Any, mesh: jax.sharding.Mesh, spec: jax.P) -> Any:
    sharding = jax.NamedSharding(mesh, spec)
    shapes = jax.eval_shape(lambda x: x, tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def lower(program: Step | Inversion, chips: Sequence[Any]) -> jax.stages.Lowered:
    mesh = jax.sharding.Mesh(np.array(chips), (devices.AXIS,))
    whole, shared = jax.P(), jax.P(None, devices.AXIS)
    if isinstance(program, Inversion):
        return jax.jit(program.function).lower(*_placed(program.arguments, mesh, whole))

    state, count = _placed((program.state, np.int32(0)), mesh, whole)
    stacked = jax.tree.map(lambda x: np.stack([x] * loop.STEPS_AT_ONCE), program.batch)
    steps = loop.parallelize_many(program.update, chips)
    return steps.lower(state, _placed(stacked, mesh, shared), count, count, count, None)


def bytes_per_chip(compiled: jax.stages.Compiled) -> int:
    """Arguments, results, scratch and code. A donated state counts once."""
    memory: Any = compiled.memory_analysis()
    return (
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        - memory.alias_size_in_bytes
        + memory.temp_size_in_bytes
        + memory.generated_code_size_in_bytes
    )


def report(system: str, program: Step | Inversion, chips: Sequence[Any]) -> bool:
    """Compiles, prints a row of the table, and returns whether the program fits."""
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        needed = bytes_per_chip(lower(program, chips).compile())
        fits, memory = needed <= CHIP_BYTES, f"{needed / 2**30:.2f}"
    except jax.errors.JaxRuntimeError as error:  # The compiler itself refuses most overflows.
        fits, memory = False, str(error).splitlines()[0]
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    row = f"| {system} | {program.name} | {len(chips)} | {wall:.0f} | {cpu:.0f} | {memory} |"
    print(row if fits else f"{row} FAILED", flush=True)
    return fits


def describe_chips(logs: str) -> Sequence[Any]:
    """Loads libtpu, but only where it cannot look for a cloud's metadata server."""
    routes = Path("/proc/self/net/route")
    if not routes.exists() or routes.read_text().splitlines()[1:]:
        raise SystemExit("libtpu must be cut off from the network: use make test-tpu, on Linux")
    os.environ.update(_WITHOUT_A_CLOUD, TPU_LOG_DIR=logs)
    return topologies.get_topology_desc(platform="tpu", topology_name=TOPOLOGY).devices


def main() -> None:
    parser = argparse.ArgumentParser(prog="make test-tpu", description=__doc__.splitlines()[0])
    parser.add_argument("systems", nargs="*", help=f"of {', '.join(SYSTEMS)}; all by default")
    parser.add_argument("--preset", default="paper", help="with any variants, as in paper,tcnn")
    parser.add_argument("--chips", type=int, choices=(1, 4), help="both by default")
    parser.add_argument("--install", type=Path, help="only fetch libtpu, into this folder")
    arguments = parser.parse_args()
    if arguments.install:
        install(arguments.install)
        return
    if strange := set(arguments.systems) - set(SYSTEMS):
        parser.error(f"no system {', '.join(sorted(strange))}: choose from {', '.join(SYSTEMS)}")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    counts, failed = [arguments.chips] if arguments.chips else [1, 4], []
    with tempfile.TemporaryDirectory() as logs, for_every_platform():
        chips = describe_chips(logs)
        print(f"Compiling {arguments.preset} for {TOPOLOGY} with JAX {jax.__version__}\n")
        print("| System | Program | Chips | Compile (s) | CPU time (s) | Memory per chip (GiB) |")
        print("|---|---|---|---|---|---|", flush=True)
        for system in arguments.systems or SYSTEMS:
            for program in SYSTEMS[system](arguments.preset):
                for count in counts:
                    if isinstance(program, Inversion):
                        usable = count == 1
                    else:
                        usable = len(jax.tree.leaves(program.batch)[0]) % count == 0
                    if usable and not report(system, program, chips[:count]):
                        failed.append(f"{system} ({program.name}, on {count})")
    if failed:
        raise SystemExit(f"These do not compile or do not fit: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
