"""An instrument as a sample library in the SFZ format, which free players load in any DAW."""

import dataclasses
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from neurosynth_jax.dsp.resampling import join_blocks
from neurosynth_jax.errors import UserError, printable
from neurosynth_jax.export import loops
from neurosynth_jax.instrument import effects, gestures, rendering
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Articulated, articulation_of
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.playback import play_blocks, tune_seconds
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.controllers import Controllers
from neurosynth_jax.io.midi import Note, Tune
from neurosynth_jax.progress import progress_bar

_HEADER = "// Made by neurosynth-jax."
_UNSAFE = re.compile(r'[=<>$#%*"/\\:?|\x00-\x1f\ud800-\udfff]')
# The lowest and the highest velocity of each layer, and that at which it is rendered.
_LAYERS = ((1, 52, 40), (53, 100, 80), (101, 127, 120))
_USUAL_KEYS = (36, 96)
_FIRST_PAD, _ROUND_ROBINS = 36, 4
_SETTLED_SECONDS = {False: 1.3, True: 3.3}  # By whether the instrument has a gate.
_LONGEST_SECONDS = 10.0  # Of a note that dies away.
_PEAK = 0.9
# A player's release falls by some 80 dB in `ampeg_release`, so this is half of that.
_RELEASED_DB = 40.0
_LINE_RELEASE_SECONDS = 0.25


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """What is rendered, as the options of the commands that make sound give it."""

    edits: Edits
    like: Controls
    sample_rate: int
    seed: int = 0
    reverb: float = 0
    room: bool = False
    takes: int | None = None
    plain: bool = False

    @property
    def instrument(self) -> Instrument:
        return self.edits.instrument


@dataclasses.dataclass(frozen=True)
class _Region:
    stem: str
    audio: bytes  # Normalised, so that a soft layer has all its bits.
    peak_db: float  # At full velocity.
    opcodes: dict[str, Any]


def classes(instrument: Instrument) -> list[str]:
    return [name for name, control in instrument.controls.items() if control.group]


def check(instrument: Instrument, name: str) -> None:
    if "pitch" not in instrument.controls and not classes(instrument):
        raise UserError(
            f"{name} has neither a pitch nor classes to put on keys: of the shipped instruments, "
            "try violin_48k, notes_48k or footsteps"
        )


def file_stem(name: str) -> str:
    """SFZ has no way to quote a path, so what would break one is escaped as in a URL."""
    return re.sub(r"\s", "_", _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", name))


def earlier_files(path: Path) -> set[str]:
    """The names of an earlier export's files, if `path` is one."""
    text = path.read_text("utf-8", "replace") if path.is_file() else ""
    samples = re.findall(rf"sample=({re.escape(path.stem)}/[\w-]+\.flac)", text)
    return {path.name, *samples} if text.startswith(_HEADER) else set()


def build_library(recipe: Recipe, name: str) -> dict[str, bytes]:
    """The paths and contents of NAME.sfz and its samples. `name` is a `file_stem`."""
    check(recipe.instrument, name)
    is_pitched = "pitch" in recipe.instrument.controls
    regions = list(_keys(recipe) if is_pitched else _pads(recipe))
    if not regions:
        raise UserError(f"{name} is silent with these settings: check --set and --like")
    # Amplitude is in proportion to velocity, as in `play`.
    shared: dict[str, Any] = {"amp_velcurve_1": round(1 / 127, 5), "amp_velcurve_127": 1}
    shared |= _envelope(recipe) if is_pitched else {"loop_mode": "one_shot"}
    credit = printable(str(recipe.instrument.about.get("credit", "")))
    lines = [_HEADER, *([f"// Learned from: {credit}"] if credit else [])]
    if not is_pitched:
        names = enumerate(classes(recipe.instrument), _FIRST_PAD)
        lines.append(
            _line(
                "control", {f"label_key{key}": file_stem(x.partition(".")[2]) for key, x in names}
            )
        )
    lines.append(_line("global", shared))
    over_db = max(0, *(region.peak_db for region in regions))
    files = {}
    for region in regions:
        files[path := f"{name}/{region.stem}.flac"] = region.audio
        volume_db = region.peak_db - over_db - 20 * math.log10(_PEAK)
        lines.append(
            _line("region", region.opcodes | {"volume": round(volume_db, 2), "sample": path})
        )
    return {f"{name}.sfz": "\n".join([*lines, ""]).encode()} | files


def _line(header: str, opcodes: dict[str, Any]) -> str:
    return " ".join([f"<{header}>", *(f"{name}={value}" for name, value in opcodes.items())])


def _region(
    recipe: Recipe, stem: str, audio: np.ndarray, gain: float, opcodes: dict[str, Any]
) -> _Region:
    file = io.BytesIO()
    soundfile.write(
        file, audio * (_PEAK / peak(audio)), recipe.sample_rate, "PCM_16", format="FLAC"
    )
    return _Region(stem, file.getvalue(), 20 * math.log10(gain * peak(audio)), opcodes)


def _round_robin(take: int, takes: int) -> dict[str, int]:
    return {"seq_length": takes, "seq_position": take + 1} if takes > 1 else {}


def _note(recipe: Recipe, key: int, velocity: int, held_seconds: float, seed: int) -> np.ndarray:
    """Renders one note as `neurosynth play` does within a line."""
    instrument, controllers = recipe.instrument, Controllers([])
    note = Note(
        0, held_seconds, key, velocity, controllers.heard_by(0, 0), longest_attack_seconds=0
    )
    tune, rate = Tune([note], controllers.curves()), recipe.sample_rate
    tail_seconds = effects.REVERB_TAIL_SECONDS if recipe.reverb or recipe.room else 0
    seconds = tune_seconds(instrument, tune, plain=recipe.plain) + tail_seconds
    blocks = play_blocks(
        instrument,
        tune,
        like=recipe.like,
        edits=recipe.edits,
        seed=seed % 2**31,
        plain=recipe.plain,
    )
    blocks = rendering.finish(
        instrument, blocks, seconds=seconds, sample_rate=rate, room=recipe.room
    )
    return join_blocks(effects.add_reverb(blocks, recipe.reverb, sample_rate=rate))


def _key_range(instrument: Instrument) -> range:
    low, high = instrument.controls["pitch"].trained or _USUAL_KEYS
    return range(max(round(low), 0), min(round(high), 127) + 1)


def _keys(recipe: Recipe) -> Iterator[_Region]:
    instrument, rate, takes = recipe.instrument, recipe.sample_rate, recipe.takes or 1
    settled = max(
        _SETTLED_SECONDS["gate" in instrument.controls], recipe.edits.seconds + loops.FADE_SECONDS
    )
    vibrato_hz = articulation_of(instrument, plain=recipe.plain).vibrato_hz
    held = settled + loops.LONGEST_SECONDS
    keys = _key_range(instrument)
    for key in progress_bar(keys, desc="Sampling", unit="key"):
        for (low, high, velocity), take in ((x, y) for x in _LAYERS for y in range(takes)):
            seed = recipe.seed + 128 * take + key
            audio = _note(recipe, key, velocity, held, seed)[: round(held * rate)]
            if peak(audio) < SILENT_PEAK:
                continue
            opcodes: dict[str, Any] = {"key": key, "lovel": low, "hivel": high}
            opcodes |= {"lokey": 0} if key == keys[0] else {}  # The outer samples are stretched.
            opcodes |= ({"hikey": 127} if key == keys[-1] else {}) | _round_robin(take, takes)
            if loops.is_sustained(audio, start := round(settled * rate)):
                audio = loops.close(audio, start, sample_rate=rate, vibrato_hz=vibrato_hz)
                opcodes |= {
                    "loop_mode": "loop_continuous",
                    "loop_start": start,
                    "loop_end": len(audio) - 1,
                }
                audio = np.append(
                    audio, audio[start : start + 64]
                )  # For a player that interpolates.
            else:
                if loops.level_db(audio[-rate // 4 :]) > loops.level_db(audio) - 50:
                    audio = _note(recipe, key, velocity, max(_LONGEST_SECONDS, held), seed)
                audio = loops.trim(audio, sample_rate=rate)
            yield _region(
                recipe, f"{key:03}_{velocity:03}_{take + 1}", audio, 127 / velocity, opcodes
            )


def _envelope(recipe: Recipe) -> dict[str, float]:
    """A player cannot foresee a line, so solo notes are crisp until a controller lengthens them."""
    release = _release_seconds(recipe)
    if not isinstance(recipe.instrument, Articulated):
        return {"ampeg_release": release}
    attack = articulation_of(recipe.instrument, plain=recipe.plain).attack_seconds
    return {
        "ampeg_release": min(release, _LINE_RELEASE_SECONDS),
        "ampeg_releasecc72": release,
        "ampeg_attackcc73": round(attack, 3),
    }


def _release_seconds(recipe: Recipe) -> float:
    """The release time, measured from how fast the middle key falls silent when let go."""
    keys, rate = _key_range(recipe.instrument), recipe.sample_rate
    after = _note(recipe, keys[len(keys) // 2], _LAYERS[1][2], 0.5, recipe.seed)[rate // 2 :]
    audible = np.flatnonzero(np.abs(after) > peak(after) * 10 ** (-_RELEASED_DB / 20))
    return round(max(2 * audible.max(initial=0) / rate, 0.05), 3)


def _pads(recipe: Recipe) -> Iterator[_Region]:
    instrument, rate, takes = recipe.instrument, recipe.sample_rate, recipe.takes or _ROUND_ROBINS
    names, seconds = (
        classes(instrument),
        recipe.edits.seconds or gestures.default_seconds(instrument),
    )
    if len(names) > 128 - _FIRST_PAD:
        raise UserError(
            f"{len(names)} classes do not fit a keyboard: train on {128 - _FIRST_PAD} at most"
        )
    if given := [name for name in names if recipe.edits.replaces(name)]:
        raise UserError(f"{given[0]} was set, but a kit has a key for each class: leave it out")
    for key, name in enumerate(progress_bar(names, desc="Sampling", unit="class"), _FIRST_PAD):
        for take in range(takes):
            seed = (recipe.seed + take) % 2**31
            controls = recipe.like | {other: np.array(float(other == name)) for other in names}
            made = gestures.improvise(instrument, controls, seconds=seconds, seed=seed)
            audio = gestures.makeup_gain(made) * instrument.render(
                recipe.edits.apply(controls | made, seconds=seconds),
                seconds=seconds,
                seed=seed,
                sample_rate=rate,
                reverb=recipe.reverb,
                room=recipe.room,
            )
            if peak(audio) >= SILENT_PEAK:
                opcodes = {"key": key} | _round_robin(take, takes)
                yield _region(
                    recipe, f"{key:03}_{take + 1}", loops.trim(audio, sample_rate=rate), 1, opcodes
                )
