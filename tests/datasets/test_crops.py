"""`datasets.load`, and what `fit` makes of it."""

import shutil

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax.datasets.storage import Storage
from tests.helpers import hit, write

OPTIONS = {"sample_rate": 16_000, "seconds": 0.1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hits")
    for n in range(10):
        write(folder / "ab"[n % 2] / f"{n}.wav", hit(200 + 31 * n, rate=16_000), subtype="FLOAT")
        shutil.copy(folder / "ab"[n % 2] / f"{n}.wav", folder / "ab"[n % 2] / f"{n} again.wav")
    return folder


def test_an_example_is_a_crop_of_its_recording_and_copies_stay_together(folder):
    train, validation = ns.datasets.load(folder, validation=0.2, **OPTIONS)
    assert (len(train), len(validation)) == (16, 4) and train.labels == ["a", "b"]
    assert not {name[0] for name in train.names} & {name[0] for name in validation.names}
    for index, example in enumerate(train):
        number = int(train.names[index][0])
        assert (example["index"], example["label"], len(example["audio"])) == (
            index,
            number % 2,
            1600,
        )
        assert example["audio"].tobytes() in hit(200 + 31 * number, rate=16_000).tobytes()
    epochs = [train.batch(step, slice(None), batch_size=16, seed=0) for step in (0, 1)]
    assert sorted(epochs[0]["index"]) == list(range(16))
    assert len({x.tobytes() for batch in epochs for x in batch["audio"]}) == 32


def test_notes_have_their_pitch_and_one_recording_cannot_be_split(tmp_path):
    path = write(tmp_path / "reed_acoustic_000-061-100.wav", hit(seconds=0.05, rate=16_000))
    with pytest.raises(ns.UserError, match="nothing can be held out"):
        ns.datasets.load(path, **OPTIONS)
    train, validation = ns.datasets.load(path, sample_rate=16_000, seconds=1, validation=0)
    assert train[0]["pitch"] == 61 and not train[0]["audio"][800:].any() and not len(validation)


@given(
    st.lists(st.integers(1, 99), min_size=1, max_size=5), st.integers(0, 99), st.integers(0, 800)
)
def test_a_crop_from_disk_is_that_from_memory(lengths, start, most_bytes):
    sounds = [np.arange(n, dtype=np.float32) + 100 * row for row, n in enumerate(lengths)]
    storage = Storage(sounds, most_mb=most_bytes / 2**20)
    for row, sound in enumerate(sounds):
        at = start % len(sound)
        np.testing.assert_array_equal(storage.crop(row, at, 20), sound[at : at + 20])
    assert storage.streams == (4 * sum(lengths) > most_bytes)


def test_fit_streams_resumes_and_returns_the_moving_average(folder, tmp_path):
    def fit(steps, workdir=None, ema=0.5, **data):
        train, validation = ns.datasets.load(folder, **OPTIONS, **data)
        options = {"optimizer": optax.sgd(1.0), "batch_size": 4, "ema": ema, "workdir": workdir}
        return ns.fit(loss, jnp.zeros(2), train, validation=validation, steps=steps, **options)

    def loss(params, example, key):
        return -params[0] + (params[1] - example["audio"].std()) ** 2 / 4

    average = 0.0
    for step in range(1, 21):  # The first parameter counts the steps.
        average += (1 - min(0.5, step / (step + 10))) * (step - average)
    fit(7, tmp_path, memory_mb=0)
    np.testing.assert_array_equal(resumed := fit(20, tmp_path), fit(20))
    assert resumed[0] == pytest.approx(average) and fit(20, ema=None)[0] == 20
    with pytest.raises(ns.UserError, match=r"ema was 0\.5"):
        fit(21, tmp_path, ema=0.9)
