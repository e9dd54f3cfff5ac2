"""The file of a code."""

import json

import numpy as np
import pytest
import safetensors.numpy
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import neurosynth_jax as ns
from tests.helpers import ROOT, flip_bit, hum, read_or_refused, snr_db, write

FIXTURE = ROOT / "tests/fixtures/code-1"
NUMBERS = st.just(0) | st.floats(-1e6, 1e6, width=32)
pytestmark = pytest.mark.xdist_group("sounds")


@given(arrays(np.float32, (2, 3, 8), elements=NUMBERS), st.sampled_from([{}, {"a": 4}]))
def test_any_numbers_come_back_exactly(tmp_path, values, slots):
    channels = [{"a": x, "class./é": x[0, 0]} for x in values]
    code = ns.Code(channels=channels, seconds=1, sample_rate=8000, frame_rate=3, slots=slots)
    ns.write_code(tmp_path / "a.code", code)
    np.testing.assert_equal(ns.read_code(tmp_path / "a.code").channels, channels)


@given(st.floats(0, 0.999), st.booleans())
def test_a_damaged_file_is_read_or_refused(tmp_path, share, cut):
    path, content = tmp_path / "a.code", (FIXTURE / "stereo.code").read_bytes()
    path.write_bytes(content[: int(share * len(content))] if cut else content)
    if not cut:
        flip_bit(path, share**3)  # Mostly in the header.
    with read_or_refused(most_bytes=20e6):
        ns.read_code(path)


def test_a_later_version_is_refused(tmp_path):
    header = {"neurosynth_code": json.dumps({"format_version": 2})}
    safetensors.numpy.save_file({}, tmp_path / "a.code", header)
    with pytest.raises(ns.UserError, match=r"version 2.*upgrade"):
        ns.read_code(tmp_path / "a.code")


def test_version_1_sounds_as_it_did(neurosynth, tmp_path):
    words = "render", "sounds", tmp_path / "a.wav", "--like", FIXTURE / "stereo.code"
    assert neurosynth(*words)[0] == 0
    (now, rate), (then, _) = map(soundfile.read, (tmp_path / "a.wav", FIXTURE / "stereo.flac"))
    assert rate == 22_050 and snr_db(then, now) > 50


@pytest.mark.parametrize(("model", "flags"), [("sounds", []), ("flute", ["--no-adapt"])])
def test_a_code_renders_as_resynth_does(model, flags, neurosynth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    both = np.stack([hum(220, level, 9000, rate=44_100) for level in (-20, -30)], axis=1)
    write(tmp_path / "in.wav", both, 44_100)
    assert neurosynth("encode", model, "in.wav", "a.code")[0] == 0
    assert neurosynth("render", model, "a.wav", "--like", "a.code")[0] == 0
    assert neurosynth("resynth", model, "in.wav", "b.wav", *flags)[0] == 0
    assert (tmp_path / "a.wav").read_bytes() == (tmp_path / "b.wav").read_bytes()
    assert ns.read_code("a.code").numbers <= both.size / 4

    status, _, err = neurosynth("render", "textures", "c.wav", "--like", "a.code")
    assert status == 2 and f"the model that made it, {model}" in err
    before = (tmp_path / "in.wav").read_bytes()
    assert neurosynth("encode", model, "in.wav", "in.wav")[0] == 2
    assert (tmp_path / "in.wav").read_bytes() == before
