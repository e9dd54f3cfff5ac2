"""An instrument as a function, and its inversion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.losses import waveform_error
from tests.helpers import hit, snr_db, write
from tests.toy_pad import PAD

TARGET = {"x": 0.5, "y": 0.8}


def invert(audio=None, start=None, **options):
    audio = PAD.render(TARGET, seconds=0.25) if audio is None else audio
    return PAD.invert(audio, start or {"y": 0.2}, **{"free": ["y"], "steps": 100} | options)


def test_a_subclass_maps_over_controls_and_seeds_and_spans_many_blocks():
    levels = np.float32([0.2, 0.9])
    batch = jax.vmap(lambda y, seed: PAD.apply({"y": y}, seconds=5.3, seed=seed))
    for y, audio in zip(levels, batch(levels, jnp.arange(2)), strict=True):
        assert snr_db(PAD.render({"y": y}, seconds=5.3), np.asarray(audio)) > 60
    slope = jax.grad(lambda y: jnp.mean(PAD.apply({"y": y}, seconds=5.3) ** 2))(0.8)
    assert slope == pytest.approx(0.8 / 4, rel=0.01)  # The power is y² / 8.


def test_only_the_free_controls_move_and_they_stay_in_range():
    assert invert() == pytest.approx(TARGET, abs=0.01)
    assert invert(3 * PAD.render(TARGET, seconds=0.25))["y"] == pytest.approx(1, abs=1e-6)


def test_a_prior_pulls_and_a_mask_hides():
    pulled = invert(loss=waveform_error, prior=lambda x: 1e3 * (x["y"] - 0.4) ** 2)
    # The error of 2,000 samples is 250 (y − 0.8)², so the sum is least here.
    assert pulled["y"] == pytest.approx((250 * 0.8 + 1e3 * 0.4) / 1250, abs=0.01)
    audio = PAD.render(TARGET, seconds=0.25)
    mask = np.arange(len(audio)) < 500
    assert invert(np.where(mask, audio, np.nan), mask=mask) == pytest.approx(TARGET, abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"free": ["z"]}, "unknown control 'z'"),
        ({"free": ["x"], "start": {"y": 0}}, "x has no gradient"),
        ({"free": []}, "no gradient"),
        ({"rates": {"y": -1}}, "rate of y"),
        ({"steps": -1}, "steps"),
    ],
)
def test_what_cannot_be_inverted_is_refused(options, cause):
    with pytest.raises(ns.UserError, match=cause):
        invert(**options)


def test_other_weights_must_have_the_same_shapes():
    with pytest.raises(ns.UserError, match="other names or shapes"):
        PAD.apply(weights={"a": np.ones(2)})


@pytest.mark.extra
@pytest.mark.xdist_group("solo_48k")
def test_the_cello_recovers_a_loudness_curve_from_a_flat_start():
    cello = ns.load("cello_48k")
    curve = np.float32(-30 + 10 * np.sin(np.linspace(0, 7, cello.frames_in(0.5))))
    audio = cello.render({"pitch": 50, "loudness": curve})
    flat = {"pitch": 50, "loudness": np.full_like(curve, -45)}
    assert abs(cello.invert(audio, flat, free=["loudness"])["loudness"] - curve).max() < 1


@pytest.mark.extra
@pytest.mark.xdist_group("drums")
def test_refining_matches_better(neurosynth, tmp_path):
    source, audio = write(tmp_path / "in.wav", hit(seconds=0.2), 48_000), hit(seconds=0.2)
    found = []
    for flags in ([], ["--refine"]):
        assert neurosynth("resynth", "drums", source, tmp_path / "out.wav", *flags)[0] == 0
        found.append(snr_db(audio, soundfile.read(tmp_path / "out.wav")[0]))
    assert found[1] > found[0] + 1
