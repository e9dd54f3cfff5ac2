"""`--repair` on recordings that it never trained on, beside methods that need no training.

python -m benchmarks repair --json
python -m benchmarks repair --train    # Writes the blender's weights into the package.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from flax import traverse_util
from scipy import linalg, ndimage, optimize, signal

import neurosynth_jax as ns
from benchmarks.recordings import held_out, training_files
from neurosynth_jax.analysis import blending, restoration
from neurosynth_jax.analysis.damage import Damage, find_damage
from neurosynth_jax.dsp.convolution import stock_response
from neurosynth_jax.dsp.fourier import hann, tukey
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.progress import progress_bar

_RATE, _SAMPLES, _EXAMPLES, _STEPS = 44_100, 2**16, 200, 1200
Method = Callable[[np.ndarray, Damage, int], np.ndarray]


def clipped(audio: np.ndarray, sdr_db: float) -> np.ndarray:
    def excess_db(level: float) -> float:
        return ns.metrics.snr_db(audio, audio.clip(-level, level)) - sdr_db

    level = optimize.brentq(excess_db, 0, abs(audio).max())
    return audio.clip(-level, level)


def with_dropouts(audio: np.ndarray, samples: int, *, every: int) -> np.ndarray:
    return audio * ((np.arange(len(audio)) + every // 2) % every >= samples)


@functools.partial(jax.jit, static_argnums=0)
def _shrinkage(size: int, low: jax.Array, high: jax.Array) -> jax.Array:
    window = np.pad(hann(size), size // 2)
    form: Any = {"size": 2 * size, "hop": size // 4, "window": window}
    start = jnp.clip(0, low, high)

    def step(carry: Any, threshold: jax.Array) -> tuple[Any, None]:
        audio, before = carry
        bins = ns.dsp.stft(jnp.clip(audio + 0.9 * (audio - before), low, high), **form)
        powers = jnp.pad(bins.real**2 + bins.imag**2, ((3, 3), (1, 1)))
        powers = powers[:, :-2] + powers[:, 1:-1] + powers[:, 2:]
        around = sum(powers[i : i + len(bins)] for i in range(7)) / 21
        bins *= jnp.maximum(1 - threshold**2 / (around + 1e-30), 0)
        return (ns.dsp.istft(bins, length=len(low), **form), audio), None

    thresholds = 0.3 * abs(ns.dsp.stft(start, **form)).max() * jnp.logspace(0, -3.5, 400)
    return jnp.clip(jax.lax.scan(step, (start, start), thresholds)[0][0], low, high)


def recipe(audio: np.ndarray, damage: Damage, rate: int) -> np.ndarray:
    """Social sparsity: the mean of three windows, each with a zero-padded FFT and 400 steps."""
    bounds = restoration.bounds_of(audio, damage)
    return np.mean([_shrinkage(size, *bounds) for size in (4096, 8192, 16_384)], axis=0)


def autoregression(audio: np.ndarray, damage: Damage, rate: int) -> np.ndarray:
    """Janssen, Veldhuis and Vries (1986), gap by gap: fit a predictor, and minimise its error."""
    audio = audio.astype(float)
    for (gap,) in ndimage.find_objects(ndimage.label(damage.dropped)[0]):
        size = gap.stop - gap.start
        order, reach = max(2 * size, 512), max(4 * size, 2048)
        first = max(gap.start - reach, 0)
        around, inside = audio[first : gap.stop + reach], slice(gap.start - first, gap.stop - first)
        for _ in range(10):
            tapered = around * hann(len(around))
            lags = signal.correlate(tapered, tapered)[len(around) - 1 :][: order + 1]
            lags[0] *= 1 + 1e-9
            predictor = np.append(1, -linalg.solve_toeplitz(lags[:-1], lags[1:]))
            kernel = signal.correlate(predictor, predictor)
            around[inside] = 0
            pull = signal.convolve(around, kernel, "same")[inside]
            around[inside] = -linalg.solve_toeplitz(kernel[order:][:size], pull)
    return audio


def _training_example(rng: np.random.Generator, files: dict[str, list[Any]]) -> dict[str, Any]:
    """Speech, music, or some notes together in a hall, at a random speed and damaged at random."""
    kind = rng.choice(["speech", "music", "notes"], p=[0.25, 0.2, 0.55])
    labels = (
        rng.choice(["sustained", "struck"], rng.choice([1, 1, 2, 3, 6]))
        if kind == "notes"
        else [kind]
    )
    audio = np.zeros(_SAMPLES)
    for label in labels:
        path = files[label][rng.integers(len(files[label]))]
        sound = ns.read_audio(path, sample_rate=100 * round(_RATE / 100 * rng.uniform(0.8, 1.25)))
        last = 1 if label == "struck" else max(len(sound) - _SAMPLES, 1)
        sound = sound[rng.integers(last) :][:_SAMPLES]
        delay = rng.integers(_SAMPLES // 2) * (kind == "notes")
        audio += fit_length(np.pad(sound, (delay, 0)), _SAMPLES) / sound.std() * rng.uniform(0.3, 1)
    if kind == "notes":
        hall = signal.fftconvolve(audio, np.asarray(stock_response(sample_rate=_RATE)))
        audio += rng.uniform(0, 0.8) * hall[:_SAMPLES]
    if rng.random() < 0.8:
        broken = clipped(audio, rng.uniform(2, 20))
        damage = Damage(broken != audio, np.zeros(_SAMPLES, bool))
    else:
        broken = with_dropouts(audio, round(_RATE * 0.05 * rng.uniform(0.15, 1) ** 2), every=11_111)
        damage = Damage(np.zeros(_SAMPLES, bool), broken != audio)
    scale = np.float32(np.maximum(tukey(_SAMPLES, 0.15), 1e-6) / abs(broken).max())
    low, high = (scale * x for x in restoration.bounds_of(broken, damage))
    estimates = restoration.estimate_each(low, high)
    cues = jax.jit(blending.cues, static_argnums=3)(estimates, low, high, restoration.BLEND_SIZE)
    return {"given": (cues, estimates, low, high), "audio": np.float32(scale * audio)}


def training_examples() -> Any:
    files, numbers = training_files(), progress_bar(range(_EXAMPLES), desc="Damaging")
    examples = [_training_example(np.random.default_rng(number), files) for number in numbers]
    return jax.tree.map(lambda *x: np.stack(x), *examples)


def train(examples: Any, *, steps: int = _STEPS) -> Any:
    blender, reach = blending.Blender(restoration.BLEND_SIZE), 1e30

    def error_db(params: Any, example: Any, _: jax.Array) -> jax.Array:
        blend = blender.apply({"params": params}, *example["given"])
        return 10 * jnp.log10(jnp.mean((blend - example["audio"]) ** 2) + 1e-9)

    examples = jax.tree.map(lambda x: x.clip(-reach, reach), examples)  # `fit` takes finite data.
    params = blender.init(jax.random.key(0), *(x[0] for x in examples["given"]))["params"]
    optimizer = optax.chain(
        optax.clip_by_global_norm(1),
        optax.adamw(optax.cosine_decay_schedule(4e-3, steps), weight_decay=0.3),
    )
    return ns.fit(error_db, params, examples, optimizer=optimizer, steps=steps, batch_size=4)


def add_repair_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--train", dest="trains", action="store_true", help="train it first")
    parser.add_argument("--side", choices=("test", "validation"), default="test")


def run_repair(*, trains: bool, side: str) -> dict[str, Any]:
    if trains:
        weights = traverse_util.flatten_dict(jax.device_get(train(training_examples())), sep="/")
        safetensors.numpy.save_file(weights, restoration.WEIGHTS)

    def ours(audio: np.ndarray, damage: Damage, rate: int, weights: Any = None) -> np.ndarray:
        return restoration.restore(audio, damage, sample_rate=rate, weights=weights)

    blank = jax.tree.map(np.zeros_like, restoration.shipped_weights())
    methods: dict[str, Method] = {
        "repair": ours,
        "untrained": functools.partial(ours, weights=blank),
        "recipe": recipe,
    }
    results: dict[str, Any] = {}
    for kind, pieces in held_out(side, seconds=1.1).items():
        cases = {f"clipped to {x} dB": [clipped(a, x) for a, _ in pieces] for x in (5, 10, 15)} | {
            f"dropouts of {ms} ms": [
                with_dropouts(a, r * ms // 1000, every=r // 3) for a, r in pieces
            ]
            for ms in (10, 40)
        }
        for case, broken in cases.items():
            rivals = methods | ({"autoregression": autoregression} if "dropouts" in case else {})
            gains_db = {
                name: _mean_gain_db(method, pieces, broken) for name, method in rivals.items()
            }
            results[f"{kind}, {case}"] = gains_db
            print(f"{kind}, {case}: {gains_db}", flush=True)
    audio, rate = held_out(side, seconds=10)["music"][0]
    audio, start = clipped(audio, 10), time.perf_counter()
    ns.repair(audio, sample_rate=rate)
    return results | {"ratios": {"real_time": len(audio) / rate / (time.perf_counter() - start)}}


def _mean_gain_db(method: Method, pieces: list[Any], broken: list[np.ndarray]) -> float:
    gains_db = []
    for (clean, rate), audio in zip(pieces, broken, strict=True):
        restored = method(audio, find_damage(audio, sample_rate=rate), rate)
        gains_db.append(ns.metrics.snr_db(clean, restored) - ns.metrics.snr_db(clean, audio))
    return round(float(np.mean(gains_db)), 1)
