"""Installing a peer, talking to it, and timing rivals in turn."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import time
import venv
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.training import loop, run_folder
from neurosynth_jax.training.train import system_of
from neurosynth_jax.training.trainer import Trainer

_PEERS = Path.home() / ".cache" / "neurosynth-jax-peers"
_SHORT_SECONDS = 0.5
_ALONE = "--no-deps "
TENSORFLOW = (
    "tensorflow-cpu", "tensorflow-datasets", "importlib_resources", "gin-config", "scipy",
    f"{_ALONE}ddsp==3.7.0",
)  # fmt: skip
PYTORCH = ("torch==2.13.0", "numpy", "transformers", "torch-yin==0.1.3")
# What `process.keep_freed_memory` does for our side. Peers also inherit our XLA_FLAGS.
_ALLOCATOR = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**62),
    "MALLOC_ARENA_MAX": "1",
}
Peer = Callable[..., Any]


def peer_python(name: str, requirements: Sequence[str]) -> Path:
    """The interpreter of an environment that holds `requirements`, made on first use."""
    home = _PEERS / name
    python, stamp = home / "bin" / "python", home / "requirements.txt"
    wanted = "\n".join(requirements)
    _PEERS.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(_PEERS / f"{name}.lock"):  # Two test workers may want the same peer.
        if not stamp.exists() or stamp.read_text() != wanted:
            print(f"Installing {', '.join(requirements)} in {home}", file=sys.stderr)
            venv.create(home, clear=True, with_pip=True, symlinks=True)
            _install(python, requirements)
            stamp.write_text(wanted)
    return python


def _install(python: Path, requirements: Sequence[str]) -> None:
    together = [name for name in requirements if not name.startswith(_ALONE)]
    install = [str(python), "-m", "pip", "install", "--quiet", "--no-compile"]
    for arguments in (together, *(name.split() for name in requirements if name not in together)):
        subprocess.run([*install, *arguments], check=True)


@contextlib.contextmanager
def start_peer(name: str, requirements: Sequence[str], *, environment: str = "") -> Iterator[Peer]:
    """Runs a script that answers a line of JSON, [method, arguments], with another.

    `name` is one in peers/ or a path from the repository's root, with any arguments after it.
    Without `requirements` it runs in this environment.
    """
    (script, *words), peers = name.split(), Path(__file__).with_name("peers")
    path = (peers.parents[1] if "/" in script else peers) / f"{script}.py"
    python = peer_python(environment or path.stem, requirements) if requirements else sys.executable
    variables = os.environ | _ALLOCATOR | ({"PYTHONPATH": str(peers)} if requirements else {})
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, path, *words], env=variables, **pipes) as peer:

        def call(method: str, **arguments: Any) -> Any:
            assert peer.stdin and peer.stdout
            print(json.dumps([method, arguments]), file=peer.stdin, flush=True)
            answer = peer.stdout.readline()
            if not answer:
                raise RuntimeError(f"the peer {name} stopped during {method}")
            return json.loads(answer)

        yield call


def time_in_turn(rivals: Mapping[str, Callable[[], Any]], *, rounds: int) -> dict[str, np.ndarray]:
    """Seconds per round after a warm-up. Taking turns spreads a machine's drift over all rivals."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, work in rivals.items():
            time.sleep(0.3)  # The last rival's OpenMP threads may spin for 0.2 s.
            if seconds[name] and seconds[name][-1] < _SHORT_SECONDS:
                jax.block_until_ready(work())  # Idle cores take some 20 ms to get up to speed.
            start = time.perf_counter()
            jax.block_until_ready(work())
            seconds[name].append(time.perf_counter() - start)
    return {name: np.array(values[1:]) for name, values in seconds.items()}


def lead(task: str, rivals: Mapping[str, Callable[[], Any]], *, rounds: int) -> float:
    """The median time of the fastest rival over that of "ours". It prints them all."""
    seconds = {k: float(np.median(x)) for k, x in time_in_turn(rivals, rounds=rounds).items()}
    print(f"{task}:", ", ".join(f"{name} {x:.4f} s" for name, x in seconds.items()), flush=True)
    ours = seconds.pop("ours")
    return min(seconds.values()) / ours


def eager_and_compiled(peer: Peer, method: str, **arguments: Any) -> dict[str, Callable[[], Any]]:
    """A peer's method as two rivals: as it is, and through its own compiler."""
    return {
        name: functools.partial(peer, method, compiled=name == "compiled", **arguments)
        for name in ("eager", "compiled")
    }


def stolen_seconds() -> float:
    """How long a hypervisor has kept this machine's cores waiting. If quiet, it stands still."""
    statistics = Path("/proc/stat")
    return int(statistics.read_text().split()[8]) / 100 if statistics.exists() else 0.0


def recordings_folder() -> Path:
    folder = os.environ.get("NEUROSYNTH_TEST_DATA", "")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("set NEUROSYNTH_TEST_DATA to the folder of recordings")
    return Path(folder)


def relative_error(ours: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(ours - reference) / np.linalg.norm(reference))


def trainer_of(config: ConfigDict, sounds: Sounds | None = None) -> Any:
    """For these sounds, or else those that the config names."""
    kind = system_of(config)
    sounds = sounds or run_folder.load_data(config, Path(os.devnull), **kind.reading)
    return Trainer(kind(config, sounds))


def repeated_step(trainer: Trainer, state: Any, batch: Any, *, stage: int = 0) -> Callable[[], Any]:
    """Takes another step of a stage on one batch, and returns its metrics."""
    update = loop.parallelize(trainer.stages()[stage].update, jax.devices()[:1])
    current = loop.on_host(state)
    update = update.lower(current, batch, 0, 0).compile()

    def step() -> Any:
        nonlocal current
        current, metrics = jax.block_until_ready(update(current, batch, 0, 0))
        return metrics

    return step
