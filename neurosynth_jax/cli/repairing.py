"""`resynth --repair`, which keeps a file's rate, channels, sample type and undamaged samples."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from neurosynth_jax.analysis.damage import find_damage
from neurosynth_jax.analysis.restoration import restore
from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.files import Ledger
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Continuous
from neurosynth_jax.instrument.shipped import unable
from neurosynth_jax.io import audio
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import say


def refuse_edits(options: SoundOptions, others: Mapping[str, object]) -> None:
    given = {
        "--set": options.values,
        "--shift": options.shifts,
        "--curves": options.curves,
        "--sample-rate": options.sample_rate,
        "--reverb": options.reverb,
        "--takes": options.takes,
        "--stretch": options.stretch != 1,
        "--transpose": options.transpose,
        **others,
    }
    if edits := [flag for flag, value in given.items() if value]:
        raise UserError(f"--repair leaves all else as it is: use {listed(edits)} in another run")


def repair_files(instrument: Instrument, jobs: Mapping[Path, Path], *, in_folder: bool) -> None:
    """`jobs` has each file's output."""
    if not isinstance(instrument, Continuous):
        raise unable(instrument.system, "repair")
    written = 0
    for path, out in jobs.items():
        try:
            _repair_file(path, out)
            written += 1
            if in_folder:
                Ledger(out.parent).record(out.name)
        except UnreadableAudio as error:
            if not in_folder:
                raise
            say(f"skipped {error}", stderr=True)
    if not written:
        raise UserError("there is no usable sound to repair: give a folder with audio files")


def _repair_file(path: Path, out: Path) -> None:
    samples, rate, subtype = audio.read_exactly(path)
    audio.check_output(out, sample_rate=rate)
    clipped = dropped = 0
    for channel in samples.T:
        single = np.asarray(channel, np.float32)
        damage = find_damage(single, sample_rate=rate)
        restored = restore(single, damage, sample_rate=rate)
        np.copyto(channel, restored, where=damage.clipped | damage.dropped)
        clipped, dropped = clipped + damage.clipped.sum(), dropped + damage.dropped.sum()
    audio.write_blocks(out, [samples], sample_rate=rate, channels=samples.shape[1], subtype=subtype)
    summary = f"restored {clipped:,} clipped and {dropped:,} dropped samples"
    say(
        f"Wrote {out} ({summary if clipped or dropped else 'no damage was found, so it is a copy'})"
    )
