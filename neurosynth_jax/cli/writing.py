"""The last steps of a command that makes sound: edit, render and write each take."""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.dsp.blocks import BlockReader
from neurosynth_jax.errors import UserError, check_range, warn
from neurosynth_jax.files import Ledger
from neurosynth_jax.instrument import effects, gestures
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.io import audio, limits
from neurosynth_jax.progress import progress_bar, say
from neurosynth_jax.systems import find_model


def takes(options: SoundOptions, out: Path) -> dict[Path, int]:
    """The file and the seed of each take."""
    seed = options.seed or 0
    if options.takes is None:
        return {out: seed}
    digits = len(str(options.takes))
    return {
        out.with_stem(f"{out.stem}_{take + 1:0{digits}}"): (seed + take) % 2**31
        for take in range(options.takes)
    }


def check_outputs(
    instrument: Instrument,
    options: SoundOptions,
    outputs: Iterable[Path],
    inputs: Iterable[Path | str | None],
    *,
    typed: bool = True,
) -> None:
    """Refuses to replace an input, or a file of the user's whose name they have not `typed`."""

    # By inode, which sees through links and case-blind file systems.
    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    read = map(Path, filter(None, [find_model(options.model), options.curves, *inputs]))
    taken = {identity(path) for path in read if path.is_file()}
    chosen = collections.defaultdict(list)
    for named in outputs:
        rate = options.sample_rate or audio.writable_rate(named, instrument.sample_rate)
        audio.check_output(named, sample_rate=rate)
        for out in takes(options, named):
            if out.exists() and identity(out) in taken:
                raise UserError(f"{out} is also an input: choose another output")
            if not (options.overwrite or (typed and out == named)):
                chosen[out.parent].append(out.name)
    for folder, names in chosen.items():
        Ledger(folder).check(names)


def render_takes(
    options: SoundOptions,
    channels: Sequence[Controls],
    edits: Edits,
    *,
    seconds: float,
    out: Path,
    sample_rate: int | None = None,
    seeds: Sequence[int] = (),
    mix: tuple[Path, float] | None = None,
    typed: bool = True,
    trims: bool = False,
) -> None:
    """`seconds` are before any stretch. `mix` is a file, and its share of the output.

    With `trims`, a take whose loudness is improvised ends where its sound does.
    """
    instrument, length = edits.instrument, seconds * options.stretch
    limits.check_seconds(length)
    rate = options.sample_rate or audio.writable_rate(out, sample_rate or instrument.sample_rate)
    shaping: Any = {
        "room": options.room,
        "stretch": options.stretch,
        "transpose": options.transpose,
    }
    if options.loop:
        check_range("the seconds of a --loop", length, *effects.LOOP_SECONDS)
    spare = effects.LOOP_SPARE_SECONDS * options.loop

    each_edited = [(x, edits.apply(x, seconds=seconds)) for x in channels]

    def planned(controls: Controls, edited: Controls, seed: int) -> tuple[Controls, Controls]:
        """The edited controls, and those of them that were improvised."""
        known = {name: x for name, x in edited.items() if name in controls or name != "loudness"}
        made = gestures.improvise(instrument, known, seconds=seconds + spare, seed=seed)
        return edits.apply(controls | made, seconds=seconds) if made else edited, made

    for take, seed in takes(options, out).items():
        plans, sounds = [planned(*pair, seed) for pair in each_edited], []
        if trims and "loudness" in plans[0][1]:
            length = min(seconds, gestures.sounding_seconds(instrument, plans[0][0]["loudness"]))
        for (edited, made), offset in zip(plans, seeds or [0] * len(plans), strict=True):
            timing = {"seconds": length + spare, "sample_rate": rate}
            blocks = instrument.render_blocks(
                edited, seed=(seed + offset) % 2**31, **timing, **shaping
            )
            sounds.append(map(functools.partial(np.multiply, gestures.makeup_gain(made)), blocks))
        dry = _read_again(mix[0], rate, apart=len(channels) > 1) if mix else []
        mixed = [effects.mix_in(*x, mix[1]) for x in zip(sounds, dry, strict=True)] if mix else []
        write(take, mixed or sounds, options, seconds=length, sample_rate=rate, typed=typed)


def _read_again(path: Path, sample_rate: int, *, apart: bool) -> list[Iterable[np.ndarray]]:
    if not apart:
        return [audio.read_blocks(path, sample_rate=sample_rate)]
    return [[x] for x in audio.read_apart(path, sample_rate_for=lambda _: sample_rate).channels]


def write(
    out: Path,
    channels: Sequence[Iterable[np.ndarray]],
    options: SoundOptions,
    *,
    seconds: float,
    sample_rate: int,
    typed: bool = True,
) -> None:
    """Writes the blocks of each channel, all of one length."""
    first, *others = (
        effects.add_reverb(x, options.reverb, sample_rate=sample_rate) for x in channels
    )
    readers = list(map(BlockReader, others))

    def with_progress() -> Iterator[np.ndarray]:
        total, highest = round(seconds * sample_rate), 0.0
        with progress_bar(total=total, desc="Rendering", unit_scale=True, unit="") as bar:
            for part in first:
                block = np.stack([part, *(reader.read(len(part)) for reader in readers)], axis=1)
                bar.update(len(block))
                highest = max(highest, audio.peak(block))
                yield block
        if highest < audio.SILENT_PEAK:
            warn(f"{out} is silent: check the input, and the trained ranges that inspect shows")

    blocks: Iterable[np.ndarray] = with_progress()
    if options.loop:
        blocks = [effects.looped(np.concatenate([*blocks]), seconds, sample_rate=sample_rate)]
    audio.write_blocks(out, blocks, sample_rate=sample_rate, channels=len(channels))
    if options.takes or not typed:
        Ledger(out.parent).record(out.name)
    say(f"Wrote {out} ({seconds:.2f} s at {sample_rate} Hz)")
