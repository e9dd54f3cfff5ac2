"""Memory does not grow with the length of a sound or of its notes."""

import itertools
import tracemalloc

import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.cli import writing
from neurosynth_jax.instrument import controls, editing
from neurosynth_jax.io.curves import Curve
from tests.helpers import note_off, note_on, write_midi


@pytest.fixture
def peak_megabytes(neurosynth, monkeypatch, tmp_path):
    """Of a command, until it has made its first blocks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        writing, "write", lambda _, blocks, *__, **___: [*itertools.islice(blocks, 2)]
    )

    def measure(*arguments):
        tracemalloc.start()
        try:
            status, _, err = neurosynth(*arguments)
            assert status == 0, err
            return tracemalloc.get_traced_memory()[1] / 2**20
        finally:
            tracemalloc.stop()

    return measure


@pytest.mark.parametrize("name", ["notes", "sounds"])
def test_a_long_morph_takes_no_more(peak_megabytes, name, tmp_path):
    ns.write_audio("a.wav", 0.3 * np.sin(np.arange(4000) / 5), sample_rate=16_000)
    ends = list(ns.load(name).presets)[:2] or ["a.wav", "a.wav"]
    short, long = (peak_megabytes("morph", name, *ends, "b.wav", "--seconds", x) for x in (2, 1200))
    assert long < short + 5


def test_long_curves_take_no_more(peak_megabytes, tmp_path):
    (tmp_path / "a.csv").write_text("time,x,y\n0,0,0\n1200,1,1\n")
    command = "render", "winds", "a.wav", "--curves", "a.csv", "--seconds"
    assert peak_megabytes(*command, 2) + 5 > peak_megabytes(*command, 1200)


def test_long_notes_take_no_more(peak_megabytes, tmp_path):
    def play(beats):
        events = [note_on(0, 64), note_on(0, 67), note_off(beats, 64), note_off(beats, 67)]
        return peak_megabytes("play", "winds", write_midi(tmp_path, events), "a.wav")

    assert play(2) + 5 > play(600)


@pytest.mark.extra
def test_many_long_notes_take_little_each(peak_megabytes, tmp_path):
    def play(keys):
        events = [note_on(0, key) for key in keys] + [note_off(120, key) for key in keys]
        return peak_megabytes("play", "winds", write_midi(tmp_path, events), "a.wav")

    assert play([60]) + 5 > play(range(60, 76))


@pytest.mark.parametrize("name", ["notes", "drums"])
def test_curves_in_pieces_are_the_whole_ones(monkeypatch, name):
    instrument = ns.load(name)
    knob, low, high = ("pitch", 50, 70) if name == "notes" else ("centroid", 500, 3000)
    ramp = Curve(np.array([0, 2.0]), np.array([low, high]))
    edits = editing.Edits(instrument, {}, {knob: ramp}, {"timbre.1": np.float32([0.5])})
    moving = {"timbre": np.linspace(0, instrument.controls["timbre"].default + 0.1, 7)}

    def pieces(most_numbers):
        monkeypatch.setattr(controls, "_MOST_NUMBERS_KEPT", most_numbers)
        edited = edits.apply(editing.morph(instrument, moving, {}, seconds=1), seconds=1)
        return [controls.take_frames(edited, start, 4) for start in range(0, 300, 4)]

    for lazy, whole in zip(pieces(0), pieces(10**9), strict=True):
        for key, curve in whole.items():
            np.testing.assert_allclose(lazy[key], curve, rtol=1e-5, atol=1e-6)
