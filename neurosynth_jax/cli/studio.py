"""What the commands that make sound share: the model, its edits, and writing the result."""

import math
import re
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from neurosynth_jax.errors import UserError, check_range, check_seed, unknown, warn
from neurosynth_jax.instrument import editing, effects
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import (
    SILENT_PEAK,
    check_output,
    peak,
    read_blocks,
    read_timed,
    write_blocks,
)
from neurosynth_jax.io.curves import read_curves
from neurosynth_jax.progress import progress_bar, say
from neurosynth_jax.systems import find_model, load

_MOST_TAKES = 10_000
_RANDOM = re.compile(r"random(?::([0-9]{1,9}))?")


class Studio:
    """The model and the options that these commands share, all checked before any slow work."""

    def __init__(self, arguments: Namespace) -> None:
        self.instrument = load(arguments.model)
        if getattr(arguments, "tracker", None):
            self.instrument = self.instrument.with_tracker(arguments.tracker)
        self._takes = arguments.takes
        check_range("--takes", 1 if self._takes is None else self._takes, 1, _MOST_TAKES)
        self.seed, self.reverb, self.room = arguments.seed, arguments.reverb, arguments.room
        check_range("--reverb", self.reverb, 0, 1)
        self.mix = getattr(arguments, "mix", 0.0)
        check_range("--mix", self.mix, 0, 1)
        if self.room:
            self.instrument.room_response()
        check_seed(self.seed, "--seed")
        self.sample_rate = arguments.sample_rate
        if self.sample_rate is None:
            self.sample_rate = self.instrument.sample_rate
        limits.check_sample_rate(self.sample_rate, "--sample-rate")
        if getattr(arguments, "seconds", None) is not None:
            limits.check_seconds(arguments.seconds)
        self.edits = editing.Edits(
            self.instrument,
            values=_assignments("--set", arguments.set),
            curves=read_curves(arguments.curves) if arguments.curves else {},
            shifts=_assignments("--shift", arguments.shift),
        )
        given = self.edits.value_of("pitch") if self.instrument.guesses_pitch else None
        self.known_pitch = None if given is None else float(given[0])
        self._inputs = [find_model(arguments.model), *filter(None, [arguments.curves])]
        if arguments.vocoder:  # Last, as it may be a download.
            self.instrument = self.instrument.with_vocoder(arguments.vocoder)

    def takes(self, out: Path) -> dict[Path, int]:
        """The file and the seed of each take."""
        if self._takes is None:
            return {out: self.seed}
        check_output(out, sample_rate=self.sample_rate)
        digits = len(str(self._takes))
        return {
            out.with_stem(f"{out.stem}_{take + 1:0{digits}}"): (self.seed + take) % 2**31
            for take in range(self._takes)
        }

    def check_outputs(self, outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
        # By inode, which sees through links and case-blind file systems.
        def identity(path: Path) -> tuple[int, int]:
            return path.stat().st_dev, path.stat().st_ino

        taken = {identity(path) for path in (*self._inputs, *inputs) if path.is_file()}
        for out in (take for named in outputs for take in self.takes(named)):
            check_output(out, sample_rate=self.sample_rate)
            if out.exists() and identity(out) in taken:
                raise UserError(f"{out} is also an input: choose another output")

    def controls_like(self, sound: str) -> tuple[Controls, float]:
        """The controls of an audio file, a preset or a random timbre, and a file's seconds."""
        instrument, presets = self.instrument, self.instrument.presets
        if not Path(sound).is_file() and sound in presets:
            return presets[sound], 0.0
        if (drawn := _RANDOM.fullmatch(sound)) and not Path(sound).exists():
            return instrument.draw(int(drawn[1] or self.seed)), 0.0
        if not Path(sound).exists() and not Path(sound).suffix:
            raise self._no_such_sound(sound)
        audio, seconds = read_timed(Path(sound), sample_rate=instrument.sample_rate)
        return instrument.encode(audio, pitch=self.known_pitch), seconds

    def _no_such_sound(self, name: str) -> UserError:
        if name.startswith("random"):
            return UserError(f"no file or preset is called {name}: write random or random:7")
        if shares := [key for key in self.instrument.controls if key.endswith(f".{name}")]:
            return UserError(f"{name} is no file: to hear that class, use --set {shares[0]}=1")
        if self.instrument.presets:
            return unknown("file or preset", name, self.instrument.presets)
        return UserError(f"{name} is no file, and this instrument has no presets: give audio")

    def follow(self, path: Path, only: str | None, *, adapt: bool) -> None:
        """Adds the curves of another sound to the edits."""
        audio, _ = read_timed(path, sample_rate=self.instrument.sample_rate)
        controls = self.instrument.encode(audio)
        controls = self.instrument.adapt(controls, audio)[0] if adapt else controls
        names = [name.strip() for name in only.split(",")] if only else []
        self.edits = self.edits.following(controls, names)

    def edits_for(self, controls: Controls, name: str | None) -> editing.Edits:
        """If `--set pitch=` named the note that a sound has, its vibrato and tuning stay."""
        found, known = controls.get("pitch", ()), self.known_pitch
        if not self.instrument.guesses_pitch or np.size(found) < 2:  # Nothing was encoded.
            return self.edits
        say(f"{name}: heard as MIDI {np.median(found):.1f}")
        if known is None or known % 1 or abs(np.median(found) - known) > 0.7:
            return self.edits
        return self.edits.without_value("pitch")

    def write(
        self,
        out: Path,
        controls: Controls,
        seconds: float,
        edits: editing.Edits | None = None,
        source: Path | None = None,
    ) -> None:
        limits.check_seconds(seconds)
        edits, instrument = edits or self.edits, self.instrument
        edited = edits.apply(controls, seconds=seconds)
        known = {name: x for name, x in edited.items() if name in controls or name != "loudness"}
        for take, seed in self.takes(out).items():
            if made := instrument.improvise(known, seconds=seconds, seed=seed):
                edited = edits.apply(controls | made, seconds=seconds)
            blocks = instrument.render_blocks(
                edited, seconds=seconds, seed=seed, sample_rate=self.sample_rate, room=self.room
            )
            if source and self.mix:
                original = read_blocks(source, sample_rate=self.sample_rate)
                blocks = effects.mix_in(blocks, original, self.mix)
            self.save(take, blocks, seconds)

    def save(self, out: Path, blocks: Iterable[np.ndarray], seconds: float) -> None:
        blocks = effects.add_reverb(blocks, self.reverb, sample_rate=self.sample_rate)
        write_blocks(out, self._watched(out, blocks, seconds), sample_rate=self.sample_rate)
        say(f"Wrote {out} ({seconds:.2f} s at {self.sample_rate} Hz)")

    def _watched(
        self, out: Path, blocks: Iterable[np.ndarray], seconds: float
    ) -> Iterator[np.ndarray]:
        total, highest = round(seconds * self.sample_rate), 0.0
        with progress_bar(total=total, desc="Rendering", unit_scale=True, unit="") as bar:
            for block in blocks:
                bar.update(len(block))
                highest = max(highest, peak(block))
                yield block
        if highest < SILENT_PEAK:
            warn(f"{out} is silent: check the input, and the trained ranges that inspect shows")


def _assignments(flag: str, texts: Sequence[str]) -> dict[str, np.ndarray]:
    parsed = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        try:
            numbers = [float(number) for number in value.split(",")]
        except ValueError:
            numbers = [math.nan]
        if not name or not all(abs(number) < 1e30 for number in numbers):
            raise UserError(f"{flag} {text}: write NAME=NUMBER, as in pitch=60.5 or class.snow=1")
        if name in parsed:
            raise UserError(f"{flag} names {name} twice: keep one")
        parsed[name] = np.array(numbers)
    return parsed
