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
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.losses.spectral import multi_scale_spectral
from neurosynth_jax.nn.autoencoder import Downsample
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.systems.pcinr.run import Run, reconstruct
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.systems.pcinr.update import Optimizer, Trainer
from neurosynth_jax.training import devices, loop
from neurosynth_jax.training.configs import load_config
from tests.helpers import assert_trees_close, draw, paper, snr_db, tone, tone_config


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


def take_steps(run):
    start = run.trainer.initial_state(0)
    for taken in loop.take_steps(start, run.stages(), run.trainer.batch_size, seed=0):
        *_, state, measured = taken
        loss = float(measured["loss"])
    return loop.on_host(start), loop.on_host(state), loss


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
        paper(Loss, "loss", points=10, spectral_weight=1.0),
    )
    indices = loss.draw_points(jax.random.key(0), len(target))
    assert len(indices) == 1034 and (np.diff(indices[10:]) == 1).all()

    def spectral_part(gain):
        def sound(positions):
            return gain * target[positions.astype(int)]

        return loss(sound, target, indices) - paper(Loss, "loss", points=10)(
            sound, target, indices[:10]
        )

    assert spectral_part(-1) == pytest.approx(0, abs=1e-3) and spectral_part(2) > 10


def test_weight_decay_acts_on_the_sine_network_s_weights_alone():
    model = Decoder(Settings(window=50, layers=2, width=4, latent_size=2, mapping_layers=0))
    params = random_params(model)
    batch = (jnp.ones((1, 2)), jnp.zeros((1, 50)), jnp.arange(50)[None])
    plain, decayed = (
        jax.jit(
            Trainer(
                model, paper(Loss, "loss", weight_decay=weight), paper(Optimizer, "optimizer"), 1, 1
            ).batch_loss
        )(params, *batch)
        for weight in (0, 1000)
    )
    lengths = np.hstack([params[name]["length"] for name in ("sine_0", "sine_1", "output")])
    assert decayed - plain == pytest.approx(500 * np.sum(lengths**2), rel=1e-4)


@pytest.mark.parametrize(("name", "first_step"), [("adam", 1), ("adabelief", 1 / 0.9)])
def test_each_optimiser_takes_its_known_first_step(name, first_step):
    transform = paper(Optimizer, "optimizer", name=name, learning_rate=0.1, plateau_epochs=0).build(
        1
    )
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
    run = Run(config, load_sounds(config.data))
    run.instrument(take_steps(run)[1]).save(tmp_path / "model.safetensors")
    instrument = ns.load(tmp_path)
    pair = max(
        reconstruct(instrument, run.sounds), key=lambda p: snr_db(p.original, p.reconstruction)
    )
    controls = instrument.encode(pair.original)
    assert snr_db(pair.original, instrument.render(controls)) > 8
    assert snr_db(pair.original, instrument.render(controls, sample_rate=16_000)[::2]) > 8


@pytest.mark.parametrize("platform", ["cpu", "tpu", "cuda"])
@pytest.mark.usefixtures("every_platform")
def test_the_tcnn_s_step_lowers_with_no_convolution(platform):
    trainer = Trainer(
        paper_decoder("tcnn"),
        paper(Loss, "loss", points=16_000),
        paper(Optimizer, "optimizer"),
        8,
        8,
    )
    batch = {"rows": np.zeros((1, 8), np.int32), "audio": np.zeros((1, 8, 16_000), np.float32)}
    update = jax.jit(loop.parallelize(trainer, seed=0, on=jax.devices()[:1]))
    state = jax.eval_shape(trainer.initial_state, 0)
    text = jax.export.export(update, platforms=[platform])(state, batch, 0).mlir_module()
    assert "dot_general" in text and "stablehlo.convolution" not in text


@pytest.mark.extra
@pytest.mark.slow
def test_the_autoencoder_on_four_devices_equals_one(tones):
    config = tone_config(tones, "test,autoencoder")
    run = Run(config, load_sounds(config.data))
    batch, moments = next(run.stages()[0].batches(0)), []
    for count in (1, 4):
        update = loop.parallelize(run.trainer, seed=0, on=jax.devices()[:count])
        state, _ = update(
            loop.on_host(run.trainer.initial_state(0)), devices.split_batch(batch, count), 0
        )
        moments.append(state["optimizer"][0][0].mu["encoder"])
    assert np.abs(moments[0]["down_0"]["kernel"]["kernel"]).max() > 0
    assert_trees_close(*moments, tolerance=2e-3)


@pytest.mark.extra
@pytest.mark.parametrize(
    "variant", ["", *(pytest.param(x, marks=pytest.mark.slow) for x in VARIANTS if x != "framed")]
)
def test_each_paper_variant_takes_a_step(tones, variant):
    config = load_config(f"diverse:paper,{variant}", {"data.source": str(tones), "train.steps": 1})
    start, end, loss = take_steps(Run(config, load_sounds(config.data)))
    assert config.train.batch_size == 128 and 0 < loss < 10
    moved = jax.tree.map(lambda a, b: np.abs(a - b).max(), start["network"], end["network"])
    assert 0 < max(jax.tree.leaves(moved)) < 2 * config.optimizer.learning_rate


def test_two_shapes_at_once_are_refused():
    with pytest.raises(ns.UserError, match="tcnn, wide exclude each other"):
        load_config("diverse:wide,tcnn")
