"""What a run says before it starts and when it has ended."""

from pathlib import Path

import jax
from ml_collections import ConfigDict

from neurosynth_jax.training.devices import describe_devices

_TWO_CORES_FLOPS = 80e9  # What the laptop presets sustain on the machine of docs/results.md.
_START_AND_REPORT_SECONDS = 25


def words(config: ConfigDict) -> str:
    return ", ".join([config.preset, *config.variants])


def say_preset(system: str, config: ConfigDict) -> None:
    hint = "" if config.preset == "paper" else " (end --config in :paper for the paper's run)"
    print(f"{system}, preset {words(config)}{hint}")


def say_plan(config: ConfigDict, *, flops: float, workdir: Path) -> None:
    minutes = (flops / _TWO_CORES_FLOPS + _START_AND_REPORT_SECONDS) / 60
    time = f"{minutes / 60:.0f} hours" if minutes > 120 else f"{max(minutes, 1):.0f} min"
    faster = "" if jax.default_backend() == "cpu" else ", much less here"
    print(f"Devices: {describe_devices(config.train.batch_size)}")
    print(f"Expected time: about {time} on 2 CPU cores{faster}, for {config.train.steps:,} steps")
    print(f"Run folder: {workdir}", flush=True)


def say_results(summary: str, workdir: Path) -> None:
    print(summary)
    print(f"Look and listen: {workdir / 'report.html'}")
