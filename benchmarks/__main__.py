import argparse
import importlib
import json
from pathlib import Path

from neurosynth_jax.io.process import keep_freed_memory, share_accelerator, tune_xla

# Each module that has a `run` is a benchmark.
MODULES = {
    path.stem: f"benchmarks.{path.parent.name}.{path.stem}"
    for path in sorted(Path(__file__).parent.glob("*/*.py"))
    if "\ndef run(" in path.read_text(encoding="utf-8")
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("name", choices=MODULES)
    parser.add_argument("--json", action="store_true", help="end with a line of JSON")
    arguments, rest = parser.parse_known_args()
    keep_freed_memory(large=True)  # `harness.start_peer` gives peers the same.
    tune_xla()
    share_accelerator(needed=True)  # With a peer.
    benchmark = importlib.import_module(MODULES[arguments.name])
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
