"""The harmonic synthesiser against the `ddsp` package's, and the violin against the clock."""

import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import (
    TENSORFLOW,
    Peer,
    eager_and_compiled,
    lead,
    relative_error,
    start_peer,
    time_in_turn,
)
from neurosynth_jax.dsp.oscillators import Oscillators, harmonic_synth_step

_RATE, _HOP, _HARMONICS = 16_000, 64, 60
_SOUNDS, _FRAMES = 4, 1000  # 16 s, as four of the paper's examples.
_RENDER_SECONDS, _BLOCK_FRAMES, _BLOCKS = 30, 4, 3000


def _synthesize(f0_hz: jax.Array, amplitudes: jax.Array) -> jax.Array:
    def one(f0_hz: jax.Array, amplitudes: jax.Array) -> jax.Array:
        # As ddsp does: start at the first frame, a sample into the cycle, and repeat the last.
        state = Oscillators(f0_hz[:1] / _RATE, f0_hz[:1], amplitudes[0], jnp.zeros(1))
        later = (jnp.concatenate([x[1:], x[-1:]]) for x in (f0_hz, amplitudes))
        return harmonic_synth_step(state, *later, sample_rate=_RATE, hop=_HOP)[1]

    return jax.lax.map(lambda sound: one(*sound), (f0_hz, amplitudes))


_OURS = {
    "synth": jax.jit(_synthesize),
    "synth_gradient": jax.jit(jax.grad(lambda *x: jnp.sum(_synthesize(*x) ** 2), argnums=1)),
}


def _give_controls(peer: Peer, folder: Path, frames: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    vibrato = 1 + 0.005 * np.sin(np.arange(frames) / 7)
    f0_hz = np.float32(np.geomspace(110, 660, _SOUNDS)[:, None] * vibrato)
    amplitudes = np.float32(rng.random((_SOUNDS, frames, _HARMONICS)) / np.arange(1, 61))
    np.savez(folder / "controls.npz", f0_hz, amplitudes)
    peer("load", path=str(folder / "controls.npz"), hop=_HOP, sample_rate=_RATE)
    return np.asarray(f0_hz), np.asarray(amplitudes)


def _against_ddsp() -> dict[str, float]:
    ratios = {}
    with (
        start_peer("ddsp_core", TENSORFLOW, environment="tensorflow") as peer,
        tempfile.TemporaryDirectory() as name,
    ):
        # Compared over 0.1 s only, because ddsp's phase soon drifts in float32.
        controls = _give_controls(peer, Path(name), 25)
        for task, theirs in np.load(Path(name, "theirs.npz")).items():
            error = relative_error(np.asarray(_OURS[task](*controls)), theirs)
            print(f"{task}: differs from ddsp by {error:.1e}")
            if error > 0.01:
                raise SystemExit("the two do not compute the same thing")
        on_device = jax.device_put(_give_controls(peer, Path(name), _FRAMES))
        for task, ours in _OURS.items():
            rivals = {"ours": functools.partial(ours, *on_device)}
            ratios[task] = lead(task, rivals | eager_and_compiled(peer, "run", name=task), rounds=7)
    return ratios


def _against_the_clock() -> dict[str, float]:
    violin = ns.load("violin")
    wave = np.sin(np.arange(round(_RENDER_SECONDS * violin.frame_rate)) / 100)
    controls = {"pitch": 70 + 6 * wave, "loudness": -22 + 5 * wave}
    rivals = {"render": lambda: violin.render(controls)}
    realtime = _RENDER_SECONDS / np.median(time_in_turn(rivals, rounds=9)["render"])

    stream, seconds = violin.stream(), []
    block = {name: curve[:_BLOCK_FRAMES] for name, curve in controls.items()}
    stream.process(block)
    for _ in range(_BLOCKS):
        start = time.perf_counter()
        stream.process(block)
        seconds.append(time.perf_counter() - start)
    median, slow = np.percentile(seconds, (50, 99))
    print(f"16 ms blocks: median {1e3 * median:.2f} ms, 99th percentile {1e3 * slow:.2f} ms")
    return {"realtime": float(realtime), "block_p99": _BLOCK_FRAMES / violin.frame_rate / slow}


def run() -> dict[str, Any]:
    ratios = _against_ddsp() | _against_the_clock()
    return {"ratios": {name: round(float(ratio), 2) for name, ratio in ratios.items()}}
