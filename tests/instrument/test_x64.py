"""Instruments do the same in a program that has switched on JAX's 64-bit mode."""

import jax
import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.instrument.shipped import FEATURES
from tests.helpers import note_off, note_on, tone, write_midi

ONE_OF_EACH_KIND = ["violin_48k", "violin", "notes", "sounds", "drums", "footsteps", "winds"]


def assert_the_same_in_64_bits(work):
    usual = work()
    jax.config.update("jax_enable_x64", True)  # As the variable does: for every thread.
    try:
        wide = work()
        assert jax.numpy.zeros(()).dtype == np.float64
    finally:
        jax.config.update("jax_enable_x64", False)
    jax.tree.map(lambda *pair: np.testing.assert_array_equal(*pair, strict=True), wide, usual)


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_it_loads_renders_encodes_and_plays(name, tmp_path):
    tune, can = write_midi(tmp_path, [note_on(0, 69), note_off(0.2, 69)]), FEATURES[name]

    def work():
        instrument = ns.load(name)
        audio = tone(440, seconds=0.25, rate=instrument.sample_rate)
        results = [instrument.render(seconds=0.2, reverb=0.2, room="room" in can)]
        results += [instrument.encode(audio)] if "encode" in can else []
        results += [instrument.adapt(results[1], audio)[0]] if "tracker" in can else []
        results += [instrument.encode(audio, mask=audio < 0.4)] if "repair" in can else []
        results += [instrument.encode_stream().process(audio)] if "live" in can else []
        return results + ([ns.play(instrument, tune)] if "play" in can else [])

    assert_the_same_in_64_bits(work)


@pytest.mark.extra
def test_it_exports(tmp_path):
    assert_the_same_in_64_bits(
        lambda: [x.read_bytes() for x in ns.export_onnx({"a": ns.load("violin")}, tmp_path)]
    )
