import argparse
import importlib
import json

from neurosynth_jax.io.process import keep_freed_memory, tune_xla

NAMES = (
    "pcinr", "nsynth", "tone_transfer", "solo", "harmonic", "notes", "ablations", "web",
    "fader_rave", "fader_tables", "percussion", "icgan", "icgan_table", "footsteps",
    "sound_model", "pads", "bfloat16", "pcinr_variants", "inversion", "sounds", "factory",
    "fader_ablations", "full_band", "notes_48k", "demos", "live", "parts", "commands",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("--json", action="store_true", help="end with a line of JSON")
    arguments, rest = parser.parse_known_args()
    keep_freed_memory(large=True)  # `harness.start_peer` gives peers the same.
    tune_xla()
    benchmark = importlib.import_module(f"benchmarks.{arguments.name}")
    own = argparse.ArgumentParser(prog=f"{parser.prog} {arguments.name}")
    if hasattr(benchmark, "add_arguments"):
        benchmark.add_arguments(own)
    result = benchmark.run(**vars(own.parse_args(rest)))
    if arguments.json:
        print(json.dumps(result))
    else:
        for name, ratio in result.get("ratios", {}).items():
            print(f"{name}: {ratio:g}")


if __name__ == "__main__":
    main()
