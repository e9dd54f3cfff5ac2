"""An instrument as files: its step as ONNX, a description, and perhaps its analysis or encoder.

docs/export.md gives the format.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import onnxruntime
from onnxruntime.capi import onnxruntime_pybind11_state as failures

from neurosynth_jax.analysis import tracking
from neurosynth_jax.errors import UserError
from neurosynth_jax.export.conversion import Arrays, to_onnx
from neurosynth_jax.export.operators import Unsupported
from neurosynth_jax.instrument import listening
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import (
    Articulated,
    Autoregressive,
    KeyScaled,
    articulation_of,
)
from neurosynth_jax.instrument.controls import Control, Controls, as_curves
from neurosynth_jax.instrument.gestures import gestures_of
from neurosynth_jax.precision import in_32_bits

FORMAT_VERSION = 1
_BLOCK_SECONDS = 0.032
_CHECKED_SECONDS = 1.0
_TOLERANCE = 0.005  # Of the RMS error over the RMS; rounding in the phases comes to a tenth.
_NEXT = "next_"


@in_32_bits
def export(
    instrument: Instrument,
    name: str,
    *,
    stem: str = "",
    presets: Mapping[str, Controls] | None = None,
) -> dict[str, bytes]:
    """File names and contents. Raises `UserError` unless the graphs compute what JAX does.

    The files are named by `stem`, or else by `name`. `presets` go before the instrument's own.
    """
    stem = stem or name
    streams = "stream" in instrument.abilities
    frames = max(round(_BLOCK_SECONDS * instrument.frame_rate), 1)
    frames = frames if streams else instrument.block_frames
    leaves, structure = jax.tree.flatten(instrument.init())
    state = {f"state_{index}": np.asarray(leaf) for index, leaf in enumerate(leaves)}
    if any(leaf.dtype != np.float32 for leaf in state.values()):
        raise UserError(f"{name} cannot be exported: keep all of its state as float32")

    def step(inputs: Arrays) -> Arrays:
        before = jax.tree.unflatten(structure, [inputs[key] for key in state])
        controls = {key: inputs[key] for key in as_curves(instrument.controls, {})}
        noise = inputs.get("noise", np.zeros((frames, 0), np.float32))
        after, audio = instrument.step(before, controls, noise)
        keys = (_NEXT + key for key in state)
        return {"audio": audio} | dict(zip(keys, jax.tree.leaves(after), strict=True))

    blocks = list(_trial_blocks(instrument, frames))
    description = _describe(instrument, frames, state, presets or {}) | {"graph": f"{stem}.onnx"}
    files = {
        description["graph"]: _checked(
            name, step, blocks, state, isinstance(instrument, Autoregressive)
        )
    }
    if "listen" in instrument.abilities:
        description["analysis"] = {
            "graph": f"{stem}.analysis.onnx",
            "sample_rate": listening.SAMPLE_RATE,
            "window": listening.WINDOW,
            "hop": tracking.HOP,
            "frames": listening.FRAMES,
            "delays": listening.DELAYS,
            "ranges": {key: value._asdict() for key, value in instrument.ranges.items()},
        }
        files[f"{stem}.analysis.onnx"] = _checked(
            name, lambda inputs: listening.listen(inputs["audio"]), list(_trial_tones()), {}
        )
    if encoder := getattr(instrument, "encoder", None):
        graph = f"{stem}.encoder.onnx"
        description["encoder"] = {
            "graph": graph,
            "frames": encoder.frames,
            "margin": encoder.margin,
        }
        trial = _trial_hits((encoder.frames + 2 * encoder.margin) * instrument.hop)
        files[graph] = _checked(name, lambda inputs: encoder.function(inputs["audio"]), [trial], {})
    text = json.dumps(description, default=lambda value: value.tolist(), allow_nan=False)
    return files | {f"{stem}.json": text.encode()}


def _describe(
    instrument: Instrument, frames: int, state: Arrays, added: Mapping[str, Controls]
) -> dict[str, Any]:
    presets = {**added, **instrument.presets, **added}
    return {
        "format_version": FORMAT_VERSION,
        "system": instrument.system,
        "credit": instrument.about.get("credit", ""),
        "sample_rate": instrument.sample_rate,
        "hop": instrument.hop,
        "frames": frames,
        "latency": instrument.latency,
        "noise_size": instrument.noise_size,
        "streams": "stream" in instrument.abilities,
        "release_seconds": articulation_of(instrument).release_seconds,
        "articulation": articulation_of(instrument)._asdict(),
        "controls": {key: control.as_json() for key, control in instrument.controls.items()},
        "line_release_seconds": instrument.release_seconds
        if isinstance(instrument, Articulated)
        else None,
        "presets": {name: first_frame(instrument, given) for name, given in presets.items()},
        "key_gains": {name: key_gains(instrument, given) for name, given in presets.items()},
        "gestures": {key: x.astype(float).round(4) for key, x in gestures_of(instrument).items()},
        "state": {k: {"shape": v.shape, "initial": _briefly(v)} for k, v in state.items()},
    }


def _briefly(values: np.ndarray) -> list[float]:
    flat = values.ravel()
    return [float(f"{x:.9g}") for x in (flat[:1] if (flat == flat[:1]).all() else flat)]


def first_frame(instrument: Instrument, controls: Controls) -> dict[str, list[float]]:
    curves = as_curves(instrument.controls, controls)
    return {name: _briefly(curves[name][0]) for name in controls}


def key_gains(instrument: Instrument, controls: Controls) -> list[float]:
    if not isinstance(instrument, KeyScaled):
        return [1.0]
    return [float(f"{x:.4g}") for x in instrument.key_gains(controls, np.arange(128))]


def _trial_blocks(instrument: Instrument, frames: int) -> Iterator[Arrays]:
    """Noise, and controls that visit both their ends, or go from the default to a preset."""
    rng = np.random.default_rng(0)
    seconds = _CHECKED_SECONDS + instrument.latency / instrument.sample_rate
    count = max(round(seconds * instrument.frame_rate / frames), 2)

    preset = as_curves(instrument.controls, [{}, *instrument.presets.values()][-1])
    time = np.linspace(0, 1, count * frames)

    def curve(control: Control) -> np.ndarray:
        start = control.default
        if control.timing or not control.varies:
            return np.broadcast_to(control.limit(start), (len(time), *control.shape)).copy()
        if control.shape:
            end = preset[control.name][0] + rng.uniform(-0.2, 0.2, control.shape)
            return control.limit(start + np.multiply.outer(time, end - start))
        low, high = (control.trained if control.name == "pitch" else None) or (
            control.minimum,
            control.maximum,
        )
        turns = np.sort(rng.uniform(0.15, 0.9, 3))
        return control.limit(
            np.interp(time, [0, *turns, 1], np.array([start, high, low, start, start]))
        )

    curves = {
        key: curve(control) for key, control in instrument.controls.items() if not control.alias
    }
    if instrument.noise_size:
        shape = (count * frames, instrument.noise_size)
        curves["noise"] = rng.uniform(-1, 1, shape).astype(np.float32)
    for start in range(0, count * frames, frames):
        yield {key: values[start : start + frames] for key, values in curves.items()}


def _trial_tones() -> Iterable[Arrays]:
    seconds = np.arange(listening.WINDOW) / listening.SAMPLE_RATE
    for hz in (61, 233, 1047):
        tone = sum(np.sin(2 * np.pi * k * hz * seconds) / (4 * k) for k in (1, 2, 3))
        yield {"audio": np.asarray(tone, np.float32)}


def _trial_hits(samples: int) -> Arrays:
    time = np.arange(samples)
    sound = np.sin(time / 9) + np.random.default_rng(0).normal(0, 0.2, samples)
    return {"audio": np.asarray(0.3 * sound * np.exp(-5 * (3 * time / samples % 1)), np.float32)}


def _checked(
    name: str,
    function: Callable[[Arrays], Arrays],
    blocks: list[Arrays],
    state: Arrays,
    chaotic: bool = False,
) -> bytes:
    """The function's graph, after it and JAX have each carried their own state through `blocks`.

    If it is `chaotic`, each block starts from JAX's state, and the median block counts.
    """
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    try:
        model = to_onnx(function, blocks[0] | state)
        session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    except Unsupported as error:
        raise UserError(f"{name} cannot be exported: ONNX has no form here for {error}") from None
    except (failures.Fail, failures.InvalidGraph, failures.NotImplemented) as error:
        raise UserError(f"{name} cannot be exported: onnxruntime refuses it ({error})") from None
    outputs = [output.name for output in session.get_outputs()]

    def run(inputs: Arrays) -> Arrays:
        return dict(zip(outputs, session.run(None, inputs), strict=True))

    compiled, ours, theirs, expected, actual = jax.jit(function), state, state, [], []
    for block in blocks:
        expected.append(jax.device_get(compiled(block | ours)))
        actual.append(run(block | (ours if chaotic else theirs)))
        ours, theirs = (
            {key: rows[-1][_NEXT + key] for key in state} for rows in (expected, actual)
        )
    for key in (key for key in outputs if not key.startswith(_NEXT)):
        wanted, got = (np.stack([row[key].ravel() for row in rows]) for rows in (expected, actual))
        if not wanted.any():
            raise UserError(f"{name} was not exported, because it is silent: train it again")
        squares = np.mean((got - wanted) ** 2, axis=1, dtype=float)
        difference = np.sqrt(
            (np.median if chaotic else np.mean)(squares) / np.mean(wanted**2, dtype=float)
        )
        if not difference <= _TOLERANCE:
            raise UserError(
                f"{name} was not exported: the {key} of its ONNX graph differs from JAX's by "
                f"{difference:.1%}; play it from Python, and report this"
            )
    return model
