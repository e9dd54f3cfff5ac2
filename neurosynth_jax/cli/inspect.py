"""`neurosynth inspect`: what a model can do, or what some data holds."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neurosynth_jax.datasets.soundfont import is_soundfont
from neurosynth_jax.datasets.sounds import open_source
from neurosynth_jax.datasets.survey import survey
from neurosynth_jax.errors import UserError, listed, printable
from neurosynth_jax.instrument.model_file import FILE_NAME
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.systems import find_model, load

_SOUNDFONT_NOTES = 128


def inspect(*, path: Path, as_json: bool) -> None:
    is_shipped = not path.exists() and str(path).casefold() in shipped()
    if not path.exists() and not is_shipped:
        raise UserError(
            f"{path} does not exist: give sounds, a model or one of {listed(shipped())}"
        )
    is_run = (path / FILE_NAME).is_file() or (path / "checkpoints").is_dir()
    if is_run or is_shipped or path.suffix == ".safetensors":
        facts, lines = _describe_model(path), _model_lines
    else:
        most = _SOUNDFONT_NOTES if is_soundfont(path) else None
        facts, lines = survey(open_source(str(path)), most=most), _data_lines
    print(json.dumps(facts) if as_json else "\n".join(map(printable, lines(facts))))
    if facts.get("sounds") == 0:
        raise UserError(f"no usable sound in {path}: give audio files, a SoundFont or a model")


def _describe_model(path: Path) -> dict[str, Any]:
    instrument = load(path)
    return {
        "system": instrument.system,
        "sample_rate": instrument.sample_rate,
        "frame_rate": instrument.frame_rate,
        "parameters": instrument.parameter_count,
        "bytes": find_model(path).stat().st_size,
        "latency_samples": instrument.latency,
        "block_samples": instrument.hop,
        "abilities": sorted(instrument.abilities),
        "controls": {name: control.as_json() for name, control in instrument.controls.items()},
        "presets": list(instrument.presets),
        "credit": instrument.about.get("credit", ""),
        "training": instrument.about.get("training", {}),
    }


def _model_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield f"System:   {facts['system']}, which can {', '.join(['render', *facts['abilities']])}"
    yield f"Size:     {facts['parameters']:,} parameters, {facts['bytes'] / 1e6:.1f} MB"
    yield f"Rates:    audio at {facts['sample_rate']} Hz, controls at {facts['frame_rate']:g} Hz"
    yield f"Latency:  {facts['latency_samples']} samples, in blocks of {facts['block_samples']}"
    for name, control in facts["controls"].items():
        span = f"{control['minimum']:g} to {control['maximum']:g} {control['unit']}".strip()
        if control["trained"]:
            span += ", trained on {:.0f} to {:.0f}".format(*control["trained"])
        size = control["size"]
        value = f"{size} numbers" if size > 1 else f"default {control['default']}"
        yield f"Control:  {name} ({value}, {span}): {control['description']}"
    if facts["presets"]:
        yield f"Presets:  {listed(facts['presets'], most=16)}"
    yield f"Credit:   {facts['credit'] or 'none given'}"


def _data_lines(facts: dict[str, Any]) -> Iterator[str]:
    sample = f", a sample of {facts['sounds'] + facts['unread']}" if facts["unread"] else ""
    yield f"Sounds:   {facts['sounds']}{sample}; {facts['minutes']:.2f} minutes"
    if level := facts["level_dbfs"]:
        yield f"Lengths:  {facts['shortest_seconds']:.2f} to {facts['longest_seconds']:.2f} s"
        yield "Level:    {low} to {high} dBFS, median {median}".format(**level)
        pitch = facts["pitch_midi"]
        span = "MIDI {low} to {high}, median {median}".format(**pitch) if pitch else "none"
        yield f"Pitch:    {span}; {facts['pitched_share']:.0%} of the sound is pitched"
    if facts["labels"]:
        yield "Labels:   " + listed(
            (f"{name} ({n})" for name, n in facts["labels"].items()), most=30
        )
    for name, reason in facts["skipped"].items():
        yield f"Skipped:  {name}: {reason}"
