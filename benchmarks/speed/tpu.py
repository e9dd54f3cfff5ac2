"""Compiles every system for a TPU v5e, without one, and checks that each fits a chip's memory.

    make test-tpu
    make test-tpu ARGS="pcinr --preset=paper,tcnn --chips=1"

Nothing is run: libtpu only compiles, for a description of the hardware.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.speed.tpu_programs import SYSTEMS, Inversion, Step
from neurosynth_jax.compilation import for_every_platform
from neurosynth_jax.training import devices, loop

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
    whole, shared = jax.P(), jax.P(devices.AXIS)
    if isinstance(program, Inversion):
        return jax.jit(program.function).lower(*_placed(program.arguments, mesh, whole))

    state, count = _placed((program.state, np.int32(0)), mesh, whole)
    batch = _placed(program.batch, mesh, shared)
    steps = loop.parallelize_many(program.update, chips)
    return steps.lower(state, [batch] * loop.STEPS_AT_ONCE, count, count, count)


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
    arguments = parser.parse_args()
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
