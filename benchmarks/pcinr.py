"""PCINR's training step and rendering against `piGAN` of inr-collection, on the CPU."""

import contextlib
import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.harness import (
    Peer,
    eager_and_compiled,
    lead,
    relative_error,
    start_peer,
    time_in_turn,
    trainer_of,
)
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.io.process import cpu_multiplies_bfloat16
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config

_REQUIREMENTS = ("torch==2.13.0", "numpy", "inr-collection==0.3", "adabelief-pytorch==0.2.1")
_MODEL = Decoder(Settings())
_MATRIX_SIZE = 2048


class Case:
    """Our real training step, on a batch that the peer can be given too."""

    def __init__(self, sounds: int, points: int, *, bfloat16: bool = False) -> None:
        rng = np.random.default_rng(0)
        changes = {
            "loss.points": points,
            "train.batch_size": sounds,
            "train.precision": "bfloat16" if bfloat16 else "float32",
        }
        clips, silence = [Clip(f"{n}", "") for n in range(sounds)], np.zeros(16_000, np.float32)
        blank = Sounds(clips, Storage([silence] * sounds), 16_000)
        self.trainer = trainer_of(load_config("diverse:paper", changes), blank)
        self.state = loop.on_host(self.trainer.initial_state())
        self.state["params"]["latents"] = rng.normal(0, 0.3, (sounds, 256)).astype(np.float32)
        cycles = rng.uniform(100, 1000, (sounds, 1)) * np.arange(16_000) / 16_000
        self.audio = (0.3 * np.sin(2 * np.pi * cycles)).astype(np.float32)
        stride = 16_000 // points
        self.indices = rng.integers(stride, size=(sounds, 1)) + stride * np.arange(points)
        self._batch = jax.device_put({"audio": self.audio, "rows": np.arange(sounds)})
        self._update = loop.parallelize(self.trainer.stages()[0].update, jax.devices()[:1])

    def train(self) -> Any:
        self.state, measured = self._update(self.state, self._batch, 0, 0)
        return self.state, measured

    def give_to(self, peer: Peer, **options: Any) -> int:
        arrays = _in_peer_form(self.state["params"]["network"]) | {
            "latents": self.state["params"]["latents"],
            "times": self.indices / 8000 - 1,
            "targets": np.take_along_axis(self.audio, self.indices, axis=1),
        }
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder, "case.npz"), allow_pickle=False, **arrays)
            return peer("load", path=f"{folder}/case.npz", **options)

    def answers(self) -> dict[str, np.ndarray]:
        network, latents = self.state["params"]["network"], self.state["params"]["latents"]
        gradient = jax.jit(jax.value_and_grad(self.trainer.system.batch_loss, argnums=(0, 1)))
        loss, (network_grads, latent_grads) = gradient(network, latents, self.audio, self.indices)
        whole = jax.jit(_MODEL.decode)(network, latents, np.arange(16_000, dtype=np.float32))
        audio = np.take_along_axis(np.asarray(whole), self.indices, axis=1)
        return _in_peer_form(network_grads) | {
            "latents": latent_grads,
            "audio": audio,
            "loss": loss,
        }


def _in_peer_form(network: Any) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for index, name in enumerate(["hidden_0", "hidden_1", "hidden_2", "output"]):
        layer, prefix = network["mapping"][name], f"mapping_net.net.{2 * index}"
        arrays |= {f"{prefix}.weight": layer["kernel"].T, f"{prefix}.bias": layer["bias"]}
    for index, name in enumerate([*(f"sine_{i}" for i in range(8)), "output"]):
        layer, prefix = network[name], f"net.{index}.linear"
        arrays[f"{prefix}.weight_v"] = layer["direction"].T
        arrays[f"{prefix}.weight_g"] = layer["length"][:, None]
        arrays[f"{prefix}.bias"] = layer["bias"]
    return arrays


@contextlib.contextmanager
def pigan(*, installed: bool = False) -> Iterator[Peer]:
    with start_peer("pigan", () if installed else _REQUIREMENTS) as peer:
        yield peer


def errors_against_float64(peer: Peer) -> dict[str, dict[str, float]]:
    """How far we, and the peer in float32, are from the peer in float64."""
    case = Case(4, 500)
    case.train()  # So that each length differs from its direction's norm.

    def peer_answers(*, double: bool) -> dict[str, np.ndarray]:
        case.give_to(peer, double=double)
        with tempfile.TemporaryDirectory() as folder:
            peer("answers", path=f"{folder}/answers.npz")
            return dict(np.load(f"{folder}/answers.npz"))

    exact = peer_answers(double=True)
    parts = {name: [name] for name in ("audio", "loss", "latents")}
    parts["weights"] = sorted(exact.keys() - parts.keys())

    def errors(found: dict[str, np.ndarray]) -> dict[str, float]:
        return {
            part: relative_error(
                *(np.hstack([np.ravel(d[n]) for n in names]) for d in (found, exact))
            )
            for part, names in parts.items()
        }

    return {"ours": errors(case.answers()), "peer": errors(peer_answers(double=False))}


def _train_paper_batch() -> None:
    case = Case(128, 2000)
    for _ in range(2):
        jax.block_until_ready(case.train())


def _paper_batch_gigabytes() -> float:
    process = multiprocessing.get_context("spawn").Process(target=_train_paper_batch)
    process.start()
    process.join()
    if process.exitcode:
        raise RuntimeError("the paper's batch did not train")
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e9


def _time_training(peer: Peer, sounds: int, points: int, rounds: int) -> dict[str, float]:
    case = Case(sounds, points)
    case.give_to(peer)
    matrix = jax.random.normal(jax.random.key(0), (_MATRIX_SIZE, _MATRIX_SIZE))
    rivals = {
        "matrix": lambda: [matrix @ matrix for _ in range(4)],
        "ours": case.train,
        "bfloat16": Case(sounds, points, bfloat16=True).train,
        "authors": lambda: peer("train", backward_passes=2),
    } | eager_and_compiled(peer, "train", backward_passes=1)
    if cpu_multiplies_bfloat16():
        rounded = eager_and_compiled(peer, "train", backward_passes=1, bfloat16=True)
        rivals |= {f"{name}_bfloat16": work for name, work in rounded.items()}
    seconds = {k: float(np.median(v)) for k, v in time_in_turn(rivals, rounds=rounds).items()}
    machine_flops = 4 * 2 * _MATRIX_SIZE**3 / seconds.pop("matrix")
    rate = {name: sounds * points / value for name, value in seconds.items()}
    share = 3 * 2 * 7 * 256**2 * rate["ours"] / machine_flops
    print(
        f"train {sounds} × {points}, in points a second: "
        + ", ".join(f"{name} {value:,.0f}" for name, value in rate.items())
        + f". Ours is {share:.0%} of the matrix-product rate, {machine_flops / 1e9:.0f} GFLOP/s"
    )
    best = max(rate["eager"], rate["compiled"])
    return {
        "authors": rate["ours"] / rate["authors"],
        "equal": rate["ours"] / best,
        "bfloat16": rate["bfloat16"] / best,
        "bfloat16_equal": rate["bfloat16"]
        / max(best, *(rate.get(f"{x}_bfloat16", 0) for x in ("eager", "compiled"))),
        "share": share,
    }


def _time_rendering(peer: Peer) -> float:
    case = Case(1, 2000)
    case.give_to(peer)
    weights = {name: case.state["params"][name] for name in ("network", "latents")} | {
        "gain": np.float32(1)
    }
    instrument = PcinrInstrument(_MODEL.settings, jax.device_put(weights))
    rivals = {"ours": instrument.render} | eager_and_compiled(peer, "render")
    return lead("render 1 s", rivals, rounds=15)


def run_pcinr() -> dict[str, Any]:
    gigabytes = _paper_batch_gigabytes()  # First, while no other child process has ended.
    print(f"peak memory at 128 × 2000: {gigabytes:.2f} GB")
    with pigan() as peer:
        errors = errors_against_float64(peer)
        for part, error in errors["ours"].items():
            print(f"error in {part}: {error:.1e}; peer in float32 {errors['peer'][part]:.1e}")
            if error > max(2 * errors["peer"][part], 1e-4):
                raise SystemExit("the two do not compute the same thing")
        render = _time_rendering(peer)
        small = _time_training(peer, 8, 1000, rounds=9)
        train = _time_training(peer, 32, 2000, rounds=5)  # The batch in the authors' README.
    return {
        "ratios": {
            "train_equal": train["equal"],
            "train_small_equal": small["equal"],
            "render": render,
            "train_bfloat16": train["bfloat16"],  # The peer stays in float32.
            "train_bfloat16_equal": train["bfloat16_equal"],
            "train_small_bfloat16": small["bfloat16"],
            "train": train["authors"],
            "train_small": small["authors"],
        },
        "matrix_product_share": train["share"],
        "peak_gigabytes": gigabytes,
    }
