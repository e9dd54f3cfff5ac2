"""The spectral loss, the STFT and YIN against korvax and PyTorch, on sixteen sounds of 4 s."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.harness import PYTORCH, eager_and_compiled, lead, relative_error, start_peer
from neurosynth_jax import dsp, losses

_RATE, _SOUNDS, _SAMPLES = 16_000, 16, 64_000
_KORVAX = (f"jax=={jax.__version__}", "korvax==0.3.0")
OURS: dict[str, Any] = {
    "stft": jax.jit(jax.vmap(lambda x, _: dsp.stft(x, size=1024, hop=256))),
    "spectral_loss": jax.jit(
        jax.value_and_grad(lambda *x: jax.vmap(losses.multi_scale_spectral)(*x).mean())
    ),
    "yin": jax.jit(jax.vmap(lambda x, _: dsp.yin(x, sample_rate=_RATE, hop=256).f0_hz)),
}
# The loss differs in how the ends are padded, and torch-yin gives only whole periods.
_TOLERANCES = {"stft": 1e-4, "spectral_loss": 0.03, "yin": 0.02}


def sounds() -> np.ndarray:
    """[2, sounds, samples]: estimates and targets, each a tone in noise."""
    rng = np.random.default_rng(0)
    turns = rng.uniform(80, 800, (2, _SOUNDS, 1)) * np.arange(_SAMPLES) / _RATE
    tones = sum(np.sin(2 * np.pi * k * turns) * 0.2 / k for k in range(1, 6))
    return (tones + rng.normal(0, 0.01, turns.shape)).astype(np.float32)


def _comparable(name: str, found: Any) -> np.ndarray:
    return np.median(found, axis=1) if name == "yin" else np.asarray(found)


def run() -> dict[str, Any]:
    pair, ratios = jax.device_put(list(sounds())), {}
    with (
        start_peer("parts_korvax", _KORVAX) as korvax,
        start_peer("parts_torch", PYTORCH, environment="pytorch") as torch,
        tempfile.TemporaryDirectory() as folder,
    ):
        np.save(given := Path(folder, "given.npy"), sounds())
        for peer in (korvax, torch):
            peer("load", path=str(given))
        for name, ours in OURS.items():
            wanted = _comparable(name, jax.tree.leaves(ours(*pair))[0])
            for peer in (korvax, torch):
                peer("run", name=name, path=f"{folder}/found.npy")
                error = relative_error(wanted, _comparable(name, np.load(f"{folder}/found.npy")))
                if not error < _TOLERANCES[name]:
                    raise SystemExit(f"the rivals' {name} differs by {error:.1e}")
            rivals: dict[str, Any] = {"ours": functools.partial(ours, *pair)}
            rivals["korvax"] = functools.partial(korvax, "run", name=name)
            ratios[name] = lead(
                name, rivals | eager_and_compiled(torch, "run", name=name), rounds=9
            )
    return {"ratios": {name: round(ratio, 2) for name, ratio in ratios.items()}}
