"""From `--data` to whole recordings, of any length."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.drums import open_drums
from neurosynth_jax.datasets.phrases import open_phrases
from neurosynth_jax.datasets.soundfont import is_soundfont
from neurosynth_jax.datasets.sounds import (
    check_data_config,
    choose_clips,
    data_config,
    open_source,
    say_choice,
)
from neurosynth_jax.datasets.source import Clip, Source
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import progress_bar, say

_SHORT_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Recordings:
    clips: list[Clip]
    sounds: list[np.ndarray]
    credit: str
    fingerprint: str  # Changes with any name or sample.

    @property
    def names(self) -> list[str]:
        return [clip.name for clip in self.clips]


def hits_config() -> ConfigDict:
    """The `data` section of a config. Recordings stay in memory, up to `memory_mb`."""
    config = data_config()
    del config.seconds
    return config


def recordings_config() -> ConfigDict:
    """`hits_config`, for systems that want a SoundFont to play phrases."""
    config = hits_config()
    config.program = 40  # A SoundFont's instrument; in General MIDI this is the violin.
    config.phrases = 12  # How many a SoundFont plays. With 0, --data is needed.
    return config


def load_recordings(config: ConfigDict, *, say: Callable[[str], None] = say) -> Recordings:
    """Reads what a `recordings_config` asks for, and says what was left out and why."""
    check_data_config(config)
    return _read(_open(config), config, say)


def load_hits(config: ConfigDict, *, say: Callable[[str], None] = say) -> Recordings:
    """The same for a `hits_config`, where a SoundFont plays drum hits, and labels count too."""
    check_data_config(config)
    path = Path(config.source).expanduser()
    if config.source and not is_soundfont(path):
        return load_notes(config, say=say)
    return _with_labels(_read(open_drums(path if config.source else None), config, say))


def load_notes(config: ConfigDict, *, say: Callable[[str], None] = say) -> Recordings:
    """`load_hits`, but a SoundFont plays notes."""
    check_data_config(config)
    source = open_source(config.source, split=config.split, may_download=config.download)
    return _with_labels(_read(source, config, say))


def _with_labels(read: Recordings) -> Recordings:
    labelled = repr([read.fingerprint, *(clip.label for clip in read.clips)])
    return dataclasses.replace(read, fingerprint=hashlib.sha256(labelled.encode()).hexdigest())


def _read(source: Source, config: ConfigDict, say: Callable[[str], None]) -> Recordings:
    clips, asked = choose_clips(source, config, say)
    kept: dict[Clip, np.ndarray] = {}
    skipped: list[tuple[str, str]] = []
    room, shortest = config.memory_mb * 2**20 // 4, round(_SHORT_SECONDS * config.sample_rate)
    for clip in progress_bar(clips, desc="Reading", unit="sound"):
        try:
            audio = source.read(clip, config.sample_rate, None)
            if peak(audio) < SILENT_PEAK:
                raise UnreadableAudio(clip.origin, "silent or nearly silent")
        except UnreadableAudio as error:
            skipped.append((clip.origin, error.reason))
            continue
        if len(audio) > room:
            raise UserError(
                f"the recordings are over data.memory_mb={config.memory_mb}: raise that, or take "
                "fewer with --config.data.count"
            )
        kept[clip], room = audio, room - len(audio)
        if len(kept) == asked:
            break
    say_choice(source, skipped, kept=len(kept), offered=len(clips), asked=asked, say=say)
    if short := sum(len(audio) < shortest for audio in kept.values()):
        say(f"  {short} shorter than {_SHORT_SECONDS:g} s, padded with silence")
    digest = hashlib.sha256()
    for clip, audio in kept.items():
        digest.update(clip.name.encode() + b"\0")
        digest.update(np.ascontiguousarray(audio).data)
    sounds = [np.pad(x, (0, shortest - len(x))) if len(x) < shortest else x for x in kept.values()]
    return Recordings(list(kept), sounds, config.credit or source.credit, digest.hexdigest())


def _open(config: ConfigDict) -> Source:
    check_range("data.phrases", config.phrases, 0, 10_000)
    check_range("data.program", config.program, 0, 127)
    path = Path(config.source).expanduser()
    if config.source and not is_soundfont(path):
        return open_source(config.source, split=config.split, may_download=config.download)
    if not config.phrases:
        raise UserError("this preset needs recordings: give a folder of them as --data=FOLDER")
    font = path if config.source else None
    return open_phrases(font, program=config.program, count=config.phrases, seed=config.seed)
