"""The study's other networks, optimisers and losses."""

import dataclasses

import jax
import jax.numpy as jnp
import librosa
import numpy as np
import optax
import pytest
import scipy.signal

import neurosynth_jax as ns
from configs.diverse import VARIANTS
from neurosynth_jax.losses.spectral import multi_scale_spectral
from neurosynth_jax.nn.autoencoder import Downsample
from neurosynth_jax.systems.pcinr.evaluate import reconstruct
from neurosynth_jax.systems.pcinr.losses import draw_points, sound_loss
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.optimizers import named_optimizer
from tests.helpers import (
    assert_trees_close,
    config_of,
    draw,
    gradients,
    lowered_for,
    paper,
    silent_sounds,
    snr_db,
    step_on,
    tone,
    tone_config,
    trainer_of,
)


def paper_decoder(variant):
    return Decoder(Settings(**load_config(f"diverse:paper,{variant}").model))


def random_params(model):
    shapes = jax.eval_shape(model.initial_params, jax.random.key(0))
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda x: rng.normal(0, 0.15, x.shape).astype(np.float32), shapes)


def decode(model, params, latent):
    return np.asarray(
        jax.jit(model.decode)(params, latent[None], jnp.arange(1.0 * model.settings.window))[0]
    )


@pytest.mark.parametrize(
    ("variant", "count"),
    [("tcnn", 800e3), ("wide", 850e3), ("wr", 790e3), ("parallel", 790e3), ("mfn", 790e3)],
)
def test_parameter_counts_are_within_5_percent_of_the_paper_s(variant, count):
    shapes = jax.eval_shape(paper_decoder(variant).initial_params, jax.random.key(0))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == pytest.approx(count, rel=0.05)


def test_the_tcnn_equals_repeating_and_convolving():
    model = Decoder(Settings(architecture="tcnn", window=1000, layers=3, width=8, latent_size=4))
    params, (latent,) = random_params(model), draw(4)
    x = (latent @ params["dense"]["kernel"] + params["dense"]["bias"]).reshape(16, 8)
    for layer in range(3):
        padded = np.pad(np.repeat(np.maximum(x, 0), 4, axis=0), ((12, 12), (0, 0)))
        kernels = params[f"kernel_{layer}"].transpose(2, 0, 1)
        x = np.hstack([scipy.signal.correlate(padded, k, "valid") for k in kernels])
        x += params[f"bias_{layer}"]
    expected = np.convolve(np.tanh(x[:, 0]), params["post_filter"])[256:1256]
    assert snr_db(expected, decode(model, params, latent)) > 90


def test_downsampling_equals_a_strided_convolution():
    layer, (x,) = Downsample(features=3), draw((48, 2))
    variables = layer.init(jax.random.key(0), x)
    kernel = variables["params"]["kernel"]["kernel"].reshape(28, 2, 3)
    expected = jax.lax.conv_general_dilated(
        x[None], kernel, (4,), [(12, 12)], dimension_numbers=("NWC", "WIO", "NWC")
    )
    np.testing.assert_allclose(layer.apply(variables, x), expected[0], atol=1e-5)


def test_the_parallel_network_is_the_sum_of_its_branches():
    settings = Settings(
        architecture="parallel", window=400, layers=2, width=8, latent_size=4, branches=3
    )
    model, single = (
        Decoder(settings),
        Decoder(dataclasses.replace(settings, architecture="pcinr")),
    )
    params, (latent,) = random_params(model), draw(4)
    both = model.prepare(params, latent[None])
    layers, film = both[0], jax.tree.map(lambda x: x[0], both[1])
    branches = [
        single.synthesize(*jax.tree.map(lambda x, i=i: x[i], (layers, film)), jnp.arange(400.0))
        for i in range(3)
    ]
    assert snr_db(branches[0], branches[1]) < 3
    assert snr_db(np.sum(branches, axis=0), decode(model, params, latent)) > 40


def test_a_multiplicative_filter_network_has_nothing_above_the_sum_of_its_filters():
    model = Decoder(Settings(architecture="mfn", layers=3, width=16, latent_size=4))
    audio = decode(model, jax.jit(model.initial_params)(jax.random.key(0)), np.zeros(4))
    power = np.abs(np.fft.rfft(audio * np.blackman(16_000))) ** 2
    filter_hz = round(1760 / np.pi)
    assert power[filter_hz + 10 :].sum() > 0.05 * power.sum()
    assert power[3 * filter_hz + 10 :].sum() < 1e-6 * power.sum()


def test_the_spectral_loss_matches_librosa_and_has_a_finite_gradient_on_silence():
    a, b = draw(1000, 1000)
    expected = 0
    for size in (256, 64):
        x, y = (
            np.abs(librosa.stft(np.pad(s, (0, size - 1)), n_fft=size, center=False)) for s in (a, b)
        )
        expected += np.abs(x - y).mean() + np.abs(np.log(x / y)).mean()
    assert multi_scale_spectral(a, b, sizes=(256, 64)) == pytest.approx(expected, rel=1e-4)
    gradient = jax.jit(jax.grad(lambda x: multi_scale_spectral(x, b, sizes=(64,))))(jnp.zeros(1000))
    assert np.isfinite(gradient).all()


def test_the_spectral_term_hears_an_unbroken_excerpt_and_ignores_polarity():
    target, loss = (
        jnp.asarray(tone(440, seconds=0.2)),
        paper("loss", points=10, spectral_weight=1.0),
    )
    indices = draw_points(loss, jax.random.key(0), len(target))
    assert len(indices) == 1034 and (np.diff(indices[10:]) == 1).all()

    def spectral_part(gain):
        def sound(positions):
            return gain * target[positions.astype(int)]

        return sound_loss(loss, sound, target, indices) - sound_loss(
            paper("loss", points=10), sound, target, indices[:10]
        )

    assert spectral_part(-1) == pytest.approx(0, abs=1e-3) and spectral_part(2) > 10


def test_weight_decay_acts_on_the_sine_network_s_weights_alone():
    shape = {
        "model__layers": 2,
        "model__width": 4,
        "model__latent_size": 2,
        "model__mapping_layers": 0,
    }
    systems = [
        trainer_of(
            config_of("diverse:paper", loss__weight_decay=x, **shape), silent_sounds(1, 50)
        ).system
        for x in (0.0, 1000.0)
    ]
    params, batch = (
        random_params(systems[0].decoder),
        (jnp.ones((1, 2)), jnp.zeros((1, 50)), jnp.arange(50)[None]),
    )
    plain, decayed = (jax.jit(system.batch_loss)(params, *batch) for system in systems)
    lengths = np.hstack([params[name]["length"] for name in ("sine_0", "sine_1", "output")])
    assert decayed - plain == pytest.approx(500 * np.sum(lengths**2), rel=1e-4)


@pytest.mark.parametrize(("name", "first_step"), [("adam", 1), ("adabelief", 1 / 0.9)])
def test_each_optimiser_takes_its_known_first_step(name, first_step):
    transform = named_optimizer(paper("optimizer", name=name), 0.1)
    change, _ = transform.update(jnp.full(1, 5.0), transform.init(jnp.zeros(1)))
    assert optax.apply_updates(jnp.zeros(1), change)[0] == pytest.approx(
        -0.1 * first_step, rel=1e-4
    )


@pytest.mark.extra
@pytest.mark.parametrize(
    "variant",
    [
        "tcnn",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("parallel", "mfn", "autoencoder")),
    ],
)
def test_each_network_learns_and_its_model_file_encodes_and_renders(tones, tmp_path, variant):
    config = tone_config(
        tones, f"test,{variant}", train__batch_size=3, optimizer__learning_rate=5e-4
    )
    trainer = trainer_of(config)
    trainer.trained().save(tmp_path / "model.safetensors")
    instrument = ns.load(tmp_path)
    pair = max(
        reconstruct(instrument, trainer.system.sounds),
        key=lambda p: snr_db(p.original, p.reconstruction),
    )
    controls = instrument.encode(pair.original)
    assert snr_db(pair.original, instrument.render(controls)) > 8
    assert snr_db(pair.original, instrument.render(controls, sample_rate=16_000)[::2]) > 8


@pytest.mark.parametrize("platform", ["cpu", "tpu", "cuda"])
@pytest.mark.usefixtures("every_platform")
def test_the_tcnn_s_step_lowers_with_no_convolution(platform):
    config = config_of("diverse:paper,tcnn", train__batch_size=8)
    text = lowered_for(platform, trainer_of(config, silent_sounds(8, 16_000)))
    assert "dot_general" in text and "stablehlo.convolution" not in text


@pytest.mark.extra
def test_the_autoencoder_on_four_devices_equals_one(tones):
    trainer = trainer_of(tone_config(tones, "test,autoencoder"))
    given = trainer, trainer.initial_state(), trainer.stages()[0].batch(0, slice(None))
    one, four = (gradients(step_on(count, *given)[0])["encoder"] for count in (1, 4))
    assert np.abs(one["down_0"]["kernel"]["kernel"]).max() > 0
    assert_trees_close(one, four, tolerance=2e-3)


@pytest.mark.extra
@pytest.mark.parametrize(
    "variant", ["", *(pytest.param(x, marks=pytest.mark.slow) for x in VARIANTS if x != "framed")]
)
def test_each_paper_variant_takes_a_step(tones, variant):
    config = load_config(f"diverse:paper,{variant}", {"data.source": str(tones), "train.steps": 1})
    trainer = trainer_of(config)
    ((_, end, metrics),) = trainer.steps()
    start, end, loss = trainer.initial_state()["params"], end["params"], metrics["loss"]
    assert config.train.batch_size == 128 and 0 < loss < 10
    moved = jax.tree.map(lambda a, b: np.abs(a - b).max(), start["network"], end["network"])
    assert 0 < max(jax.tree.leaves(moved)) < 2 * config.optimizer.learning_rate


def test_two_shapes_at_once_are_refused():
    with pytest.raises(ns.UserError, match="tcnn, wide exclude each other"):
        load_config("diverse:wide,tcnn")
