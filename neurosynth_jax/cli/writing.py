"""The last steps of a command that makes sound: edit, render and write each take."""

import collections
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.errors import UserError, warn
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
        audio.check_output(named, sample_rate=options.sample_rate or instrument.sample_rate)
        for out in takes(options, named):
            if out.exists() and identity(out) in taken:
                raise UserError(f"{out} is also an input: choose another output")
            if not (options.overwrite or (typed and out == named)):
                chosen[out.parent].append(out.name)
    for folder, names in chosen.items():
        Ledger(folder).check(names)


def render_takes(
    instrument: Instrument,
    options: SoundOptions,
    controls: Controls,
    edits: Edits,
    *,
    seconds: float,
    out: Path,
    mix: tuple[Path, float] | None = None,
    typed: bool = True,
) -> None:
    """`mix` is a file, and its share of the output."""
    limits.check_seconds(seconds)
    rate = options.sample_rate or instrument.sample_rate
    edited = edits.apply(controls, seconds=seconds)
    known = {name: x for name, x in edited.items() if name in controls or name != "loudness"}
    for take, seed in takes(options, out).items():
        if made := gestures.improvise(instrument, known, seconds=seconds, seed=seed):
            edited = edits.apply(controls | made, seconds=seconds)
        blocks = instrument.render_blocks(
            edited, seconds=seconds, seed=seed, sample_rate=rate, room=options.room
        )
        blocks = map(functools.partial(np.multiply, gestures.makeup_gain(made)), blocks)
        if mix:
            blocks = effects.mix_in(blocks, audio.read_blocks(mix[0], sample_rate=rate), mix[1])
        write(take, blocks, options, seconds=seconds, sample_rate=rate, typed=typed)


def write(
    out: Path,
    blocks: Iterable[np.ndarray],
    options: SoundOptions,
    *,
    seconds: float,
    sample_rate: int,
    typed: bool = True,
) -> None:
    def with_progress() -> Iterator[np.ndarray]:
        total, highest = round(seconds * sample_rate), 0.0
        with progress_bar(total=total, desc="Rendering", unit_scale=True, unit="") as bar:
            for block in effects.add_reverb(blocks, options.reverb, sample_rate=sample_rate):
                bar.update(len(block))
                highest = max(highest, audio.peak(block))
                yield block
        if highest < audio.SILENT_PEAK:
            warn(f"{out} is silent: check the input, and the trained ranges that inspect shows")

    audio.write_blocks(out, with_progress(), sample_rate=sample_rate)
    if options.takes or not typed:
        Ledger(out.parent).record(out.name)
    say(f"Wrote {out} ({seconds:.2f} s at {sample_rate} Hz)")
