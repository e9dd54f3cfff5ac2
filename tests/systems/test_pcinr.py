import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax.systems.pcinr.losses import draw_points, sound_loss
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.training import loop
from tests.helpers import (
    TONE_RATE,
    TONE_SECONDS,
    TONES_HZ,
    assert_trees_close,
    config_of,
    gradients,
    lowered_for,
    paper,
    silent_sounds,
    snr_db,
    step_on,
    tone,
    trainer_of,
)

SMALL = Settings(window=800, layers=3, width=16, latent_size=8, mapping_width=16)


def small_trainer(**changes):
    shape = {
        "model__layers": 3,
        "model__width": 16,
        "model__latent_size": 8,
        "model__mapping_width": 16,
    }
    config = config_of("diverse:paper", **shape | {"loss__points": 100} | changes)
    return trainer_of(config, silent_sounds(6, SMALL.window))


def small_batch():
    rows = np.int32([0, 1, 2, 3, 4, 0, 2, 2])  # With repeats, and without row 5.
    return {"rows": rows, "audio": np.stack([tone(200 + 90 * row, seconds=0.05) for row in rows])}


def steps_on(trainer, count, steps=1, batch=None):
    return step_on(count, trainer, trainer.initial_state(), batch or small_batch(), steps=steps)


def training_tone(name):
    return tone(TONES_HZ[name], seconds=TONE_SECONDS, rate=TONE_RATE)


def test_the_default_network_has_the_authors_parameter_count():
    shapes = jax.eval_shape(Decoder(Settings()).initial_params, jax.random.key(0))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == 792_322


def test_the_network_follows_the_paper_s_equations():
    model, rng = Decoder(dataclasses.replace(SMALL, window=16_000)), np.random.default_rng(0)
    params = jax.jit(model.initial_params)(jax.random.key(0))
    params = jax.tree.map(lambda x: np.float32(x * rng.uniform(0.9, 1.1, x.shape)), params)
    latent = rng.normal(size=8)
    h = latent
    for name in ("hidden_0", "hidden_1", "hidden_2", "output"):
        h = h @ params["mapping"][name]["kernel"] + params["mapping"][name]["bias"]
        h = h if name == "output" else np.where(h > 0, h, 0.2 * h)
    x = np.linspace(-1, 1, 16_000, endpoint=False)[:, None]
    for name, omega in (("sine_0", 1760), ("sine_1", 245), ("sine_2", 245), ("output", None)):
        p = params[name]
        x = x @ (p["length"] * p["direction"] / np.linalg.norm(p["direction"], axis=0)) + p["bias"]
        x = np.sin((omega + h[:16]) * x + h[16:]) if omega else x
    audio = jax.jit(model.decode)(params, latent[None], jnp.arange(16_000.0))
    assert snr_db(x[:, 0], np.asarray(audio[0])) > 60


@pytest.mark.extra
def test_output_loss_and_gradients_equal_the_authors_package():
    from benchmarks import pcinr

    with pcinr.pigan() as peer:
        assert pcinr.Case(1, 100).give_to(peer) == 792_322
        errors = pcinr.errors_against_float64(peer)
    for part, error in errors["ours"].items():
        assert error < max(2 * errors["peer"][part], 1e-4) < 0.01, part


@given(shape=st.sampled_from([(800, 100), (800, 300), (799, 7), (50, 50), (50, 2000)]))
def test_drawn_points_are_evenly_spread_and_reach_every_sample(shape):
    window, points = shape
    keys = jax.random.split(jax.random.key(0), 2000)
    section = paper("loss", points=points)
    drawn = np.asarray(jax.vmap(lambda key: draw_points(section, key, window))(keys))
    assert set(drawn.ravel()) == set(range(window))
    assert np.abs(np.diff(drawn) - window / min(points, window)).max() < 2


def test_both_derivative_losses_have_their_known_values():
    indices, target = jnp.array([0, 4, 8]), jnp.arange(10.0)
    squares = 0 + 8**2 + 16**2
    assert sound_loss(paper("loss"), lambda x: 3 * x, target, indices) == squares + 2 * 8**2
    analytic = paper("loss", derivative="analytic", derivative_weight=0.5)
    assert sound_loss(analytic, lambda x: 3 * x, target, indices) == squares + 0.5 * 3 * 2**2


@pytest.mark.parametrize("derivative", ["finite", "analytic"])
def test_four_devices_equal_one_latents_included(derivative):
    trainer = small_trainer(loss__derivative=derivative)
    start = trainer.initial_state()["params"]
    (one, loss_one), (four, loss_four) = steps_on(trainer, 1, 3), steps_on(trainer, 4, 3)
    moves = [state["params"]["latents"] - start["latents"] for state in (one, four)]
    assert np.abs(moves[0][:5]).max(axis=1).min() > 1e-3 and not moves[1][5].any()
    assert_trees_close(moves[1], moves[0], tolerance=2e-3)
    assert_trees_close(four["params"]["network"], one["params"]["network"], tolerance=1e-3)
    assert_trees_close(*(gradients(x)["network"]["sine_1"] for x in (one, four)), tolerance=5e-3)
    assert_trees_close(loss_four, loss_one, tolerance=1e-4)


def test_a_latent_takes_one_plain_step_per_visit():
    trainer = small_trainer(loss__points=800)
    start, batch = trainer.initial_state()["params"], small_batch()

    def loss(latents):
        audio = trainer.system.decoder.decode(
            start["network"], latents[batch["rows"]], jnp.arange(800.0)
        )
        error = audio - batch["audio"]
        return (jnp.sum(error**2) + jnp.sum(jnp.diff(error) ** 2)) / 8

    expected = start["latents"] - 0.3 * jax.jit(jax.grad(loss))(start["latents"])
    assert_trees_close(steps_on(trainer, 2)[0]["params"]["latents"], expected, tolerance=1e-3)


def test_the_rate_falls_after_a_plateau():
    transform = small_trainer(optimizer__plateau_epochs=3, train__batch_size=3).system.optimizer(
        "network"
    )
    state, scales = transform.init(jnp.ones(1)), []
    for _ in range(8):
        _, state = transform.update(jnp.ones(1), state, jnp.ones(1), value=1.0)
        scales.append(float(state[1].scale))
    assert scales == pytest.approx([1] * 7 + [0.95])


def test_silence_gives_a_finite_step():
    batch = small_batch() | {"audio": np.zeros((8, 800), np.float32)}
    state, measured = steps_on(small_trainer(), 1, 2, batch)
    checked = (state["params"], measured)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(checked))


def paper_trainer():
    return trainer_of(
        ns.load_config("diverse:paper", {"train.precision": "float32"}), silent_sounds(1024, 16_000)
    )


@pytest.mark.parametrize("platform", ["tpu", "cuda", "cpu"])
@pytest.mark.usefixtures("every_platform")
def test_the_paper_s_step_lowers_in_the_form_for_each_platform(platform):
    text = lowered_for(platform, paper_trainer(), devices=4)
    assert "all_reduce" in text
    assert ("stablehlo.sine" in text) == (platform == "tpu")
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_paper_s_batch_does_not_keep_every_activation():
    trainer = paper_trainer()
    update = loop.parallelize(trainer.stages()[0].update, jax.devices()[:1])
    batch = trainer.stages()[0].batch(0, slice(None))
    compiled = update.lower(trainer.initial_state(), batch, 0, 0).compile()
    assert 0 < compiled.memory_analysis().temp_size_in_bytes < 200e6  # All at once needs 4 GB.


def test_presets_play_the_training_sounds(run):
    instrument = ns.load(run)
    for name in TONES_HZ:
        audio = instrument.render(instrument.presets[name], seconds=TONE_SECONDS)
        assert snr_db(training_tone(name), audio) > 15


def test_longer_input_is_encoded_window_by_window(run):
    instrument = ns.load(run)
    audio = np.hstack([training_tone(name) for name in ["high", "low", "middle"] * 3])
    short, long, last = instrument.encode_many([training_tone("low"), audio, audio[:801]])
    assert [len(c["timbre"]) for c in (short, long, last)] == [1, 9, 2]
    assert snr_db(audio, instrument.render(long)) > 15
    np.testing.assert_allclose(instrument.encode(training_tone("low"))["timbre"], short["timbre"])


def test_a_film_reaches_an_unseen_tone_that_no_latent_gives(run):
    instrument = ns.load(run)
    audio = tone(777, seconds=TONE_SECONDS, rate=TONE_RATE, amplitude=0.01)
    assert snr_db(audio, instrument.render(instrument.encode(audio))) > 15
    with pytest.warns(ns.AudioWarning, match="cannot represent"):
        code = instrument.with_inversion("latent").encode(audio)
    assert code.keys() == {"timbre"} and snr_db(audio, instrument.render(code)) < 3


def test_inversion_finds_a_latent_that_is_not_in_the_table(run):
    instrument = ns.load(run).with_inversion("latent")
    near = instrument.presets["low"]["timbre"]
    spread = np.asarray(instrument.weights["latents"]).std()
    hidden = near + 0.3 * spread * np.random.default_rng(0).normal(size=near.shape)
    target, start = (instrument.render({"timbre": z[None]}) for z in (hidden, near))
    assert snr_db(target, instrument.render(instrument.encode(target))) > snr_db(target, start) + 10


def test_silence_encodes_to_finite_controls(run):
    instrument = ns.load(run)
    assert np.isfinite(instrument.render(instrument.encode(np.zeros(900)))).all()


def test_a_higher_rate_samples_the_network_itself(run):
    instrument = ns.load(run)
    native = instrument.render(seconds=0.2)
    tripled = instrument.render(seconds=0.2, sample_rate=3 * TONE_RATE)
    assert snr_db(native, tripled[::3]) > 65
    settings = dataclasses.replace(instrument.settings, first_omega=20_000.0)
    bright = dataclasses.replace(instrument, settings=settings)  # It has treble beyond Nyquist.
    resampled = soxr.resample(bright.render(seconds=0.2), TONE_RATE, 3 * TONE_RATE)
    assert snr_db(resampled, bright.render(seconds=0.2, sample_rate=3 * TONE_RATE)) < 20
    odd = instrument.render(seconds=0.2, sample_rate=11_025)  # A window is 1102.5 samples.
    assert snr_db(soxr.resample(native, TONE_RATE, 11_025), odd) > 25


def test_a_lower_rate_does_not_alias(run):
    instrument = ns.load(run)
    settings = dataclasses.replace(instrument.settings, first_omega=20_000.0)
    bright = dataclasses.replace(instrument, settings=settings)
    native, low = bright.render(), bright.render(sample_rate=1000)
    spectrum = np.abs(np.fft.rfft(native)) ** 2
    share_below = spectrum[:500].sum() / spectrum.sum()
    assert share_below < 0.5
    assert np.mean(low**2) / np.mean(native**2) == pytest.approx(share_below, rel=0.2)
