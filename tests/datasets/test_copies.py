"""A recording that the data holds twice stays on one side of every split."""

import numpy as np
import pytest
import soxr

from neurosynth_jax.datasets.split import Split
from neurosynth_jax.training import run_folder
from neurosynth_jax.training.configs import load_config
from tests.helpers import (
    hit,
    hum,
    trainer_of,
    write,
)

RATE = 16_000
FORMS = {
    "the same bytes": lambda path, x: write(path.with_suffix(".wav"), x),
    "quieter": lambda path, x: write(path.with_suffix(".flac"), x / 4),
    "as MP3 at 44.1 kHz": lambda path, x: write(
        path.with_suffix(".mp3"), soxr.resample(x, RATE, 44_100), 44_100
    ),
    "after a silence": lambda path, x: write(path.with_suffix(".wav"), np.pad(x, (5000, 0))),
}


def twice(folder, sounds, form, spec, **overrides):
    """Each sound as `N` and, in another class, as `copy_N`."""
    for number, audio in enumerate(sounds):
        write(folder / f"{number % 2}/{number}.wav", audio)
        FORMS[form](folder / f"{number % 3}/copy_{number}", audio)
    config = load_config(spec, {"data.source": str(folder), "data.count": 0, **overrides})
    return config, run_folder.load_data(config, folder / "run")


def numbers(names):
    return {int("".join(filter(str.isdecimal, name))) for name in names}


@pytest.mark.filterwarnings("ignore:this run throws away")
@pytest.mark.parametrize("form", FORMS)
def test_copies_stay_together_and_other_sounds_apart(tmp_path, form):
    hits = [hit(200 + 17 * n, rate=RATE) for n in range(20)]
    config, sounds = twice(tmp_path, hits, form, "diverse:test,framed")
    split = Split.of(sounds, load_config("fader_rave").split, longest=RATE)
    sides = [numbers(x.name for x in side) for side in (split.train, split.validation, split.test)]
    assert all(sides) and sum(map(len, sides)) == 20
    run = trainer_of(config, sounds).system
    sides = [numbers(sounds.names[row] for row in rows) for rows in (run.trained, run.held_out)]
    assert list(map(len, sides)) == [18, 2]


def test_tone_transfer_does_not_train_on_a_copy_of_what_it_holds_out(tmp_path):
    notes = [hum(np.linspace(200, 210, RATE) + 30 * n, -20, RATE) for n in range(3)]
    spec, yin = "tone_transfer:test", {"model.tracker": "yin"}
    run = trainer_of(*twice(tmp_path, notes, "the same bytes", spec, **yin)).system
    trained = {frame.tobytes() for frame in run.frames.audio(run.places)}
    held_out = run.frames.audio(np.concatenate(run.held_out))
    assert len(held_out) and not any(frame.tobytes() in trained for frame in held_out)
