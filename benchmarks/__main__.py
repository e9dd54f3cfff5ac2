import argparse
import importlib
import json
import re
from pathlib import Path

from neurosynth_jax.io.process import keep_freed_memory, share_accelerator, tune_xla

# Each function run_NAME is a benchmark.
MODULES = {
    name: f"benchmarks.{path.stem}"
    for path in sorted(Path(__file__).parent.glob("*.py"))
    for name in re.findall(r"^def run_(\w+)", path.read_text(encoding="utf-8"), re.M)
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
    getattr(benchmark, f"add_{arguments.name}_arguments", lambda _: None)(own)
    result = getattr(benchmark, f"run_{arguments.name}")(**vars(own.parse_args(rest)))
    if arguments.json:
        print(json.dumps(result))
    else:
        for name, ratio in result.get("ratios", {}).items():
            print(f"{name}: {ratio:g}")


if __name__ == "__main__":
    main()
