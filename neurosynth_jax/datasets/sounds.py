"""From `--data` to the sounds that a system trains on."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.analysis.bandwidth import FULL_BAND_RATE, lost_share
from neurosynth_jax.datasets import selection
from neurosynth_jax.datasets.drums import open_drums
from neurosynth_jax.datasets.folders import open_files
from neurosynth_jax.datasets.nsynth.sources import open_nsynth
from neurosynth_jax.datasets.phrases import open_phrases
from neurosynth_jax.datasets.soundfont import is_soundfont, open_soundfont
from neurosynth_jax.datasets.source import FAMILIES, Clip, Source
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.errors import UserError, check_range, unknown, warn
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import SILENT_PEAK, peak
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import progress_bar, say

_SHORTEST_SECONDS = 0.1  # A shorter recording is padded to this.
_AUDIBLE_TREBLE_SHARE = 1e-6
_TREBLE_CLIPS, _TREBLE_SECONDS = 8, 10.0  # What is looked at for treble.
USE_FULL_BAND = "the variant full_band keeps it, as in --config=FILE:cpu,full_band"
DATA_DEFAULTS = {
    "source": "", "families": (), "min_pitch": 0, "max_pitch": 127, "count": 0, "seed": 0,
    "labels": "", "notes": "", "sample_rate": 16_000, "split": "train", "download": False,
    "memory_mb": 2048, "credit": "",
}  # fmt: skip
SoundKind = Literal["notes", "hits", "phrases"]


@dataclasses.dataclass(frozen=True)
class Sounds:
    clips: list[Clip]
    audio: Storage  # A float32 [samples] row for each clip.
    sample_rate: int
    credit: str = ""
    fingerprint: str = ""  # Changes with any name or sample.
    copies: Mapping[int, int] = dataclasses.field(default_factory=dict)  # See `find_copies`.

    @property
    def names(self) -> list[str]:
        return [clip.name for clip in self.clips]

    def with_copies_joined(self, groups: Sequence[str]) -> list[str]:
        """The name of a group for each clip, with groups that share a recording under one name."""
        joined: dict[str, str] = {}

        def root(group: str) -> str:
            while group in joined:
                group = joined[group]
            return group

        for pair in self.copies.items():
            first, second = sorted(root(groups[row]) for row in pair)
            if first != second:
                joined[second] = first
        return list(map(root, groups))

    @functools.cached_property
    def rms(self) -> float:
        """The RMS over all sounds, each weighted equally."""
        powers = (float(np.mean(np.square(x, dtype=np.float64))) for x in self.audio)
        return (sum(powers) / len(self.clips)) ** 0.5


def open_source(
    location: str, *, split: str = "train", may_download: bool = False, table: Path | None = None
) -> Source:
    """A folder, an audio file, a SoundFont or NSynth; the built-in notes if `location` is empty."""
    if not location:
        return open_soundfont()
    if nsynth := open_nsynth(location, split=split, may_download=may_download):
        if table:
            raise UserError(f"{location} is NSynth, which has its own labels: drop data.labels")
        return nsynth
    path = Path(location).expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist: give a folder of sounds, a file or a SoundFont")
    if is_soundfont(path):
        return open_soundfont(path)
    return open_files(path, table=table)


def load_sounds(
    config: ConfigDict,
    *,
    soundfont: SoundKind = "notes",
    say: Callable[[str], None] = say,
    names: Sequence[str] = (),
    full_band: str = "raise --config.data.sample_rate to keep it",
) -> Sounds:
    """Reads what the `data` section of a config asks for, and says what was left out and why.

    With `seconds` in the section, every sound is cut or padded to that. Otherwise each is taken
    whole. `soundfont` is what a SoundFont plays, the built-in one included.

    `names` chooses sounds as `data.notes` does.
    `full_band` is the remedy in the warning that the sample rate loses the recordings' treble.
    """
    _check_config(config)
    source = _open(config, soundfont)
    clips, asked = selection.choose_clips(source, config, say, names)
    reader, wanted = _Reader(source, config), min(asked or len(clips), len(clips))
    audio = Storage(reader.read(clips, wanted), most_mb=config.memory_mb)
    if audio.streams:
        say(f"  over data.memory_mb={config.memory_mb}, so it streams from the cache")

    counts = {"kept": len(reader.kept), "offered": len(clips), "asked": asked}
    selection.say_choice(source, reader.skipped, say=say, **counts)
    seconds = reader.seconds or _SHORTEST_SECONDS
    if reader.short:
        say(f"  {reader.short} shorter than {seconds:g} s, padded with silence")
    if reader.long:
        say(f"  {reader.long} longer than {seconds:g} s, of which only the start is used")
    if config.source and not is_soundfont(Path(config.source).expanduser()):
        _warn_of_lost_treble(source, reader.kept, config.sample_rate, full_band)
    # Run folders hold these fingerprints, so the way that each is made can never change.
    fingerprint = reader.digest.hexdigest()
    if not reader.seconds and soundfont != "phrases":
        labelled = repr([fingerprint, *(clip.label for clip in reader.kept)])
        fingerprint = hashlib.sha256(labelled.encode()).hexdigest()
    return Sounds(
        reader.kept, audio, config.sample_rate, config.credit or source.credit, fingerprint
    )


def _warn_of_lost_treble(source: Source, clips: list[Clip], sample_rate: int, remedy: str) -> None:
    if sample_rate >= FULL_BAND_RATE:
        return
    shares = []
    for clip in clips[:: -(-len(clips) // _TREBLE_CLIPS) or 1]:
        with contextlib.suppress(UnreadableAudio):
            audio = source.read(clip, FULL_BAND_RATE, _TREBLE_SECONDS)
            shares.append(lost_share(audio, kept_rate=sample_rate))
    if max(shares, default=0) > _AUDIBLE_TREBLE_SHARE:
        warn(f"this run throws away the data's treble above {sample_rate / 2000:g} kHz: {remedy}")


def _open(config: ConfigDict, soundfont: SoundKind) -> Source:
    path, table = (Path(x).expanduser() if x else None for x in (config.source, config.labels))
    if table and not (path and path.exists() and not is_soundfont(path)):
        raise UserError(f"data.labels is {table}, which labels recordings: give them as --data")
    if soundfont == "notes" or (path and not is_soundfont(path)):
        return open_source(
            config.source, split=config.split, may_download=config.download, table=table
        )
    if soundfont == "hits":
        return open_drums(path)
    if not config.phrases:
        raise UserError("this preset needs recordings: give a folder of them as --data=FOLDER")
    return open_phrases(path, program=config.program, count=config.phrases, seed=config.seed)


class _Reader:
    """Reads sounds one at a time, recording which were kept, skipped, padded or cut."""

    def __init__(self, source: Source, config: ConfigDict) -> None:
        self._source, self._rate, self.seconds = source, config.sample_rate, config.get("seconds")
        self.least = round((self.seconds or _SHORTEST_SECONDS) * config.sample_rate)  # Samples.
        self.kept: list[Clip] = []
        self.skipped: list[tuple[str, str]] = []
        self.short, self.long = 0, 0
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
        original = self._source.read(clip, self._rate, self.seconds and self.seconds + 0.01)
        sound = (
            fit_length(original, self.least)
            if self.seconds or len(original) < self.least
            else original
        )
        if peak(sound) < SILENT_PEAK:
            where = f" in its first {self.seconds:g} s" if self.seconds else ""
            raise UnreadableAudio(clip.origin, f"silent or nearly silent{where}")
        self.kept.append(clip)
        self.short += len(original) < len(sound)
        self.long += len(original) > len(sound)
        self.digest.update(clip.name.encode() + b"\0")
        self.digest.update(np.ascontiguousarray(sound if self.seconds else original).data)
        if self.seconds:
            self.digest.update((clip.label or "").encode(errors="replace"))
        return sound


def _check_config(config: ConfigDict) -> None:
    limits.check_sample_rate(config.sample_rate, "data.sample_rate")
    if config.notes:  # Before the source, which may be a download.
        selection.read_names(Path(config.notes).expanduser())
    for name, (low, high) in {
        "count": (0, 10**9),
        "memory_mb": (0, 10**9),
        "seed": (0, 2**31 - 1),
        "min_pitch": (0, config.max_pitch),
        "seconds": (0.01, 60),
        "phrases": (0, 10_000),
        "program": (0, 127),
    }.items():
        check_range(f"data.{name}", config.get(name, low), low, high)
    for family in config.families:
        if family not in FAMILIES:
            raise unknown("family", family, FAMILIES)
