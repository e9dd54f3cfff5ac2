"""From `--data` to the equal-length sounds that a system trains on."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.folders import open_files
from neurosynth_jax.datasets.nsynth.sources import open_nsynth
from neurosynth_jax.datasets.selection import balanced_order, matches, read_names
from neurosynth_jax.datasets.soundfont import is_soundfont, open_soundfont
from neurosynth_jax.datasets.source import FAMILIES, Clip, Source
from neurosynth_jax.datasets.storage import InMemory, OnDisk, Storage
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError, check_range, listed, unknown
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.cache import cache_folder
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import progress_bar, say


@dataclasses.dataclass(frozen=True)
class Sounds:
    clips: list[Clip]
    audio: Storage  # A row for each clip.
    samples: int
    sample_rate: int
    credit: str
    rms: float  # Over all sounds together.
    fingerprint: str  # Changes with any name or sample.

    @property
    def names(self) -> list[str]:
        return [clip.name for clip in self.clips]


def data_config() -> ConfigDict:
    """The `data` section of a config."""
    return ConfigDict(
        {
            "source": "",  # What --data sets; empty for the built-in notes.
            "split": "train",  # Of NSynth, where the source has several.
            "download": False,  # What --download sets.
            "notes": "",  # A file of names, to take in place of the filters and the count.
            "memory_mb": 2048,  # More audio than this streams from disk.
            "credit": "",  # Stored in the model, in place of the source's own.
            "sample_rate": 16_000,
            "seconds": 1.0,  # Taken from the start of each sound.
            "families": (),  # Empty for all.
            "min_pitch": 0,
            "max_pitch": 127,
            "count": 0,  # 0 for all.
            "seed": 0,
        }
    )


def open_source(location: str, *, split: str = "train", may_download: bool = False) -> Source:
    """A folder, an audio file, a SoundFont or NSynth; the built-in notes if `location` is empty."""
    if not location:
        return open_soundfont()
    if nsynth := open_nsynth(location, split=split, may_download=may_download):
        return nsynth
    path = Path(location).expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist: give a folder of sounds, a file or a SoundFont")
    if is_soundfont(path):
        return open_soundfont(path)
    return open_files(path)


def load_sounds(config: ConfigDict, *, say: Callable[[str], None] = say) -> Sounds:
    """Reads the sounds that a `data_config` asks for, and says what was left out and why."""
    check_data_config(config)
    check_range("data.seconds", config.seconds, 0.01, 60)
    source = open_source(config.source, split=config.split, may_download=config.download)
    clips, asked = choose_clips(source, config, say)
    reader = _Reader(source, config)
    wanted = min(asked or len(clips), len(clips))
    sounds = reader.read(clips, wanted)
    if 4 * wanted * reader.samples > config.memory_mb * 2**20:
        say(
            f"  over data.memory_mb={config.memory_mb}, so it streams from {cache_folder('sounds')}"
        )
        audio: Storage = OnDisk(sounds, name=reader.digest.hexdigest)
    else:
        audio = InMemory(sounds, samples=reader.samples)

    kept = len(reader.kept)
    say_choice(source, reader.skipped, kept=kept, offered=len(clips), asked=asked, say=say)
    if reader.short:
        say(f"  {reader.short} shorter than {config.seconds:g} s, padded with silence")
    if reader.long:
        say(f"  {reader.long} longer than {config.seconds:g} s, of which only the start is used")
    return Sounds(
        clips=reader.kept,
        audio=audio,
        samples=reader.samples,
        sample_rate=config.sample_rate,
        credit=config.credit or source.credit,
        rms=(reader.power / len(reader.kept)) ** 0.5,
        fingerprint=reader.digest.hexdigest(),
    )


def choose_clips(
    source: Source, config: ConfigDict, say: Callable[[str], None]
) -> tuple[list[Clip], int]:
    """The clips in the order to take them, and how many were asked for, or 0 for all."""
    say(f"Data: {source.description}")
    if config.notes:
        names = read_names(Path(config.notes).expanduser())
        return _named(source, names, say), len(names)
    return list(balanced_order(_filtered(source, config, say), seed=config.seed)), config.count


def say_choice(
    source: Source,
    skipped: list[tuple[str, str]],
    *,
    kept: int,
    offered: int,
    asked: int,
    say: Callable[[str], None],
) -> None:
    """Names what was skipped and counts what was kept. Raises `UserError` if that is nothing."""
    for origin, reason in (*source.skipped, *skipped):
        say(f"  skipped {origin}: {reason}")
    if not kept:
        raise UserError(f"no usable sound in {source.description}: pass --data with audio files")
    say(_describe_choice(kept, offered - len(skipped), asked))


class _Reader:
    """Reads sounds one at a time, and keeps account of them."""

    def __init__(self, source: Source, config: ConfigDict) -> None:
        self._source, self._rate, self._seconds = source, config.sample_rate, config.seconds
        self.samples = round(config.seconds * config.sample_rate)
        self.kept: list[Clip] = []
        self.skipped: list[tuple[str, str]] = []
        self.short, self.long, self.power = 0, 0, 0.0
        self.digest = hashlib.sha256()

    def read(self, clips: Iterable[Clip], wanted: int) -> Iterator[np.ndarray]:
        with progress_bar(total=wanted, desc="Reading", unit="sound") as progress:
            for clip in clips:
                try:
                    yield self._read_one(clip)
                except UnreadableAudio as error:
                    self.skipped.append((clip.origin, error.reason))
                    continue
                progress.update()
                if len(self.kept) == wanted:
                    return

    def _read_one(self, clip: Clip) -> np.ndarray:
        # A little extra shows whether the sound goes on.
        found = self._source.read(clip, self._rate, self._seconds + 0.01)
        sound = fit_length(found, self.samples)
        if peak(sound) < SILENT_PEAK:
            reason = f"silent or nearly silent in its first {self._seconds:g} s"
            raise UnreadableAudio(clip.origin, reason)
        self.kept.append(clip)
        self.short += len(found) < self.samples
        self.long += len(found) > self.samples
        self.power += float(np.mean(np.square(sound, dtype=np.float64)))
        self.digest.update(clip.name.encode() + b"\0" + sound.tobytes())
        self.digest.update((clip.label or "").encode(errors="replace"))
        return sound


def check_data_config(config: ConfigDict) -> None:
    limits.check_sample_rate(config.sample_rate, "data.sample_rate")
    if config.notes:
        read_names(Path(config.notes).expanduser())  # Before the source, which may be a download.
    check_range("data.count", config.count, 0, 10**9)
    check_range("data.memory_mb", config.memory_mb, 0, 10**9)
    check_range("data.seed", config.seed, 0, 2**31 - 1)
    check_range("data.min_pitch", config.min_pitch, 0, config.max_pitch)
    for family in config.families:
        if family not in FAMILIES:
            raise unknown("family", family, FAMILIES)


def _filtered(source: Source, config: ConfigDict, say: Callable[[str], None]) -> list[Clip]:
    filters = {name: config[name] for name in ("families", "min_pitch", "max_pitch")}
    clips = [clip for clip in source.clips if matches(clip, **filters)]
    if len(clips) < len(source.clips):
        wanted = (
            f"{listed(config.families) or 'notes'} at MIDI {config.min_pitch}–{config.max_pitch}"
        )
        remedy = (
            "--config.data.families= --config.data.min_pitch=0 --config.data.max_pitch=127 "
            "lifts the filter"
        )
        if not clips:
            raise UserError(f"{source.description} has no {wanted}: {remedy}")
        say(f"  {len(clips)} of {len(source.clips)} are {wanted} ({remedy})")
    return clips


def _named(source: Source, names: list[str], say: Callable[[str], None]) -> list[Clip]:
    by_name = {clip.name: clip for clip in source.clips}
    found = {name: by_name.get(name) or by_name.get(Path(name).stem) for name in names}
    if missing := [name for name, clip in found.items() if clip is None]:
        if len(missing) == len(names):
            raise UserError(
                f"{source.description} has none of {listed(missing, most=3)}: check data.notes"
            )
        say(f"  {len(missing)} of the listed notes are not there: {listed(missing, most=3)}")
    return list(dict.fromkeys(filter(None, found.values())))


def _describe_choice(kept: int, usable: int, asked: int) -> str:
    if kept < usable:
        return f"  using {kept} of {usable} sounds (--config.data.count=0 takes all)"
    if kept < asked:
        return f"  using all {kept} sounds, fewer than the {asked} asked for"
    return f"  using all {kept} sounds"
