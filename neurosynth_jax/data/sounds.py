"""From `--data` to the equal-length sounds that a system trains on."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from neurosynth_jax.data import limits
from neurosynth_jax.data.audio import SILENT_PEAK, peak
from neurosynth_jax.data.decoding import UnreadableAudio
from neurosynth_jax.data.folders import open_files
from neurosynth_jax.data.selection import balanced_order, matches
from neurosynth_jax.data.soundfont import open_soundfont
from neurosynth_jax.data.source import FAMILIES, Clip, Source
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError, check_range, listed, unknown


@dataclasses.dataclass(frozen=True)
class Sounds:
    clips: list[Clip]
    audio: np.ndarray  # float32 [sounds, samples]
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


def open_source(location: str) -> Source:
    """A folder, an audio file or a SoundFont; the built-in notes if `location` is empty."""
    if not location:
        return open_soundfont()
    path = Path(location).expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist: give a folder of sounds, a file or a SoundFont")
    if path.is_file() and path.suffix.lower() in (".sf2", ".sf3"):
        return open_soundfont(path)
    return open_files(path)


def load_sounds(config: ConfigDict, *, say: Callable[[str], None] = print) -> Sounds:
    """Reads the sounds that a `data_config` asks for, and says what was left out and why."""
    _check(config)
    source = open_source(config.source)
    say(f"Data: {source.description}")
    clips = _filtered(source, config, say)
    wanted = min(config.count or len(clips), len(clips))
    samples = round(config.seconds * config.sample_rate)
    skipped = list(source.skipped)
    kept: list[Clip] = []
    audio = np.empty((wanted, samples), np.float32)
    lengths = []
    with tqdm(total=wanted, desc="Reading", unit="sound", leave=False, delay=2) as progress:
        for clip in balanced_order(clips, seed=config.seed):
            try:
                sound = _read_start(source, clip, config)
            except UnreadableAudio as error:
                skipped.append((clip.origin, error.reason))
                continue
            audio[len(kept)] = fit_length(sound, samples)
            kept.append(clip)
            lengths.append(len(sound))
            progress.update()
            if len(kept) == wanted:
                break

    for origin, reason in skipped:
        say(f"  skipped {origin}: {reason}")
    if not kept:
        raise UserError(f"no usable sound in {source.description}: pass --data with audio files")
    usable = len(clips) - (len(skipped) - len(source.skipped))
    say(_describe_choice(len(kept), usable, config.count))
    if short := sum(length < samples for length in lengths):
        say(f"  {short} shorter than {config.seconds:g} s, padded with silence")
    if long := sum(length > samples for length in lengths):
        say(f"  {long} longer than {config.seconds:g} s, of which only the start is used")
    return _summarize(kept, audio[: len(kept)], config.sample_rate, config.credit or source.credit)


def _check(config: ConfigDict) -> None:
    limits.check_sample_rate(config.sample_rate, "data.sample_rate")
    check_range("data.seconds", config.seconds, 0.01, 60)
    check_range("data.count", config.count, 0, 10**9)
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


def _read_start(source: Source, clip: Clip, config: ConfigDict) -> np.ndarray:
    # A little extra shows whether the sound goes on.
    sound = source.read(clip, config.sample_rate, config.seconds + 0.01)
    if peak(sound[: round(config.seconds * config.sample_rate)]) < SILENT_PEAK:
        reason = f"silent or nearly silent in its first {config.seconds:g} s"
        raise UnreadableAudio(clip.origin, reason)
    return sound


def _describe_choice(kept: int, usable: int, asked: int) -> str:
    if kept < usable:
        return f"  using {kept} of {usable} sounds (--config.data.count=0 takes all)"
    if kept < asked:
        return f"  using all {kept} sounds, fewer than the {asked} asked for"
    return f"  using all {kept} sounds"


def _summarize(clips: list[Clip], audio: np.ndarray, sample_rate: int, credit: str) -> Sounds:
    digest, power = hashlib.sha256(), 0.0
    for clip, sound in zip(clips, audio, strict=True):
        digest.update(clip.name.encode() + b"\0" + sound.tobytes())
        power += float(np.mean(np.square(sound, dtype=np.float64))) / len(clips)
    return Sounds(clips, audio, sample_rate, credit, power**0.5, digest.hexdigest())
