"""What every instrument inherits, on a toy that has state, noise, latency and several controls."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax import AudioWarning, Control, Instrument, UserError
from neurosynth_jax.instrument.editing import Edits, morph
from neurosynth_jax.io.curves import Curve
from tests.helpers import strongest_hz, tone


@dataclasses.dataclass(frozen=True)
class ToySettings:
    sample_rate: int = 2000


class Toy(Instrument):
    """Holds `level`, adds `hiss`, and delays both by three samples."""

    system, settings_type = "toy", ToySettings
    hop, noise_size, latency = 4, 4, 3

    @property
    def controls(self):
        shared = {"unit": "", "minimum": -1, "maximum": 1}
        return {
            "level": Control(name="level", default=np.array(0.25), **shared),
            "hiss": Control(name="hiss", default=np.array(0.0), varies=False, **shared),
            "shape": Control(name="shape", default=np.zeros(2), **shared),
        }

    def init(self):
        return jnp.zeros(self.latency)

    def step(self, state, controls, noise):
        fresh = controls["level"][:, None] + controls["hiss"][:, None] * noise
        line = jnp.concatenate([state, fresh.ravel()])
        return line[-self.latency :], line[: -self.latency]


TOY = Toy(ToySettings(), {})


def edits(values=(), curves=(), shifts=()):
    values, shifts = ({k: np.atleast_1d(v) for k, v in dict(d).items()} for d in (values, shifts))
    return Edits(TOY, values, dict(curves), shifts)


def test_render_removes_the_latency_and_holds_a_curve_s_last_value():
    np.testing.assert_array_equal(TOY.render({"level": [0, 1]}), [0] * 4 + [1] * 4)
    np.testing.assert_array_equal(TOY.render({"level": [0, 1]}, seconds=0.0055), [0] * 4 + [1] * 7)
    np.testing.assert_array_equal(TOY.render(), np.full(2000, 0.25))


@given(cuts=st.sets(st.sampled_from([1, 2, 100, 101, 500, 699])))
def test_a_stream_equals_render_whatever_the_blocks(cuts):
    level = np.linspace(-1, 1, 700)
    stream = TOY.stream(seed=3)
    blocks = [
        stream.process({"level": level[a:b], "hiss": 0.5})
        for a, b in itertools.pairwise([0, *sorted(cuts), 700])
    ]
    rendered = TOY.render({"level": level, "hiss": 0.5}, seed=3)
    np.testing.assert_array_equal(np.hstack(blocks)[stream.latency :], rendered[: -stream.latency])


def test_noise_follows_the_seed_and_never_repeats():
    a, again, b = (TOY.render({"level": 0, "hiss": 1}, seconds=2, seed=s) for s in (0, 0, 1))
    np.testing.assert_array_equal(a, again)
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.1 and abs(np.corrcoef(a[:2000], a[2000:])[0, 1]) < 0.1
    assert a.var() == pytest.approx(1 / 3, rel=0.1)


@given(seconds=st.floats(0.001, 2.5), rate=st.sampled_from([1000, 2000, 22_050]))
def test_the_length_is_exact_at_any_rate(seconds, rate):
    assert len(TOY.render(seconds=seconds, sample_rate=rate)) == round(seconds * rate)


def test_another_rate_keeps_the_pitch():
    audio = TOY.render({"level": tone(30, rate=500)}, sample_rate=44_100)
    assert strongest_hz(audio, 44_100) == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: TOY.render({"levle": 0}), "did you mean level"),
        (lambda: TOY.render({"shape": np.zeros(3)}), r"use \(2,\) or \(frames, 2\)"),
        (lambda: TOY.render({"level": []}), "has shape"),
        (lambda: TOY.render({"level": np.nan}), "NaN"),
        (lambda: TOY.render({"level": "loud"}), "give numbers"),
        (lambda: TOY.render({"hiss": [0, 1]}), "one value per sound"),
        (lambda: TOY.render(seconds=0), "more than 0"),
        (lambda: TOY.render(seconds=1e9), "at most"),
        (lambda: TOY.render(sample_rate=5), "sample rate is 5"),
        (lambda: TOY.render(seed=-1), "seed is -1"),
        (lambda: TOY.render(seed=1.5), "whole number"),
        (lambda: TOY.render(seconds="1"), "number of seconds"),
        (lambda: TOY.render(reverb=None), "reverb is None"),
        (lambda: TOY.render(np.zeros(9)), "give a dict"),
        (lambda: TOY.save("take.wav"), "names audio"),
        (lambda: TOY.encode(np.zeros(9)), "cannot encode"),
        (lambda: edits({"level": 2}), "from -1 to 1"),
        (lambda: edits({"shape.2": 0}), "from 0 to 1"),
        (lambda: edits({"level.0": 0}), "unknown control"),
        (lambda: edits({"shape": [0, 0, 0]}), "one or 2"),
        (lambda: edits({"level": 0}, {"level": Curve(np.zeros(1), np.zeros(1))}), "set twice"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(UserError, match=cause):
        call()


def test_a_value_out_of_range_is_limited_with_a_warning():
    with pytest.warns(AudioWarning, match="level was limited"):
        assert TOY.render({"level": 7}).max() == 1


def test_edits_replace_then_shift_and_leave_their_input_alone():
    ramp = Curve(np.array([0, 0.004]), np.array([0.0, 1.0]))
    changes = edits({"shape": 0.5}, {"shape.1": ramp}, {"level": -0.25, "shape.0": 0.25})
    given_controls = {"level": np.float32([1, 0])}
    edited = changes.apply(given_controls, seconds=changes.seconds)
    np.testing.assert_allclose(edited["shape"], [[0.75, 0], [0.75, 0.5], [0.75, 1]])
    np.testing.assert_allclose(edited["level"], [0.75, -0.25])
    assert given_controls["level"].tolist() == [1, 0]


def test_a_morph_runs_from_one_end_to_the_other():
    blended = morph(TOY, {"level": 0, "hiss": 0}, {"level": 1, "hiss": 1}, seconds=0.01)
    np.testing.assert_allclose(blended["level"], [0, 0.25, 0.5, 0.75, 1])
    assert blended["hiss"] == 0.5
