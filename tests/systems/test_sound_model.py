import functools
import itertools
import json

import jax
import librosa
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import neurosynth_jax as ns
from benchmarks.sound_model import kurtosis, pitch_errors, settling_ms
from neurosynth_jax import dsp, train
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.nn.initializers import draw_weights, shapes_of
from neurosynth_jax.systems.sound_model import (
    events,
    gabor,
    gan,
    gru,
    measures,
    mesh,
    mixture,
    spectrograms,
)
from neurosynth_jax.systems.sound_model.events_system import EventsSystem
from neurosynth_jax.systems.sound_model.generator import TrainedGenerator
from neurosynth_jax.systems.sound_model.mesh import Smoothing
from neurosynth_jax.systems.sound_model.pad import Pad
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.train import check
from neurosynth_jax.training.trainer import Trainer
from tests.helpers import (
    assert_trees_close,
    config_of,
    gradients,
    lowered_for,
    note_off,
    note_on,
    paper,
    python,
    sizes,
    snr_db,
    step_on,
    strongest_hz,
    tone,
    trainer_of,
    whole_sounds,
    write,
    write_midi,
)

RATE = 16_000
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def winds():
    return ns.load("winds")


def note(pitch, brightness=0.5, seconds=0.5):
    hz = librosa.midi_to_hz(pitch)
    return sum(tone(k * hz, seconds=seconds, amplitude=0.2 * brightness**k) for k in range(1, 6))


def small_run(words="test", **changes):
    config = config_of(f"sound_model:{words}", **changes)
    clips = [Clip(f"a_{n}", "", pitch=pitch) for n, pitch in enumerate((64, 70, 76))]
    return trainer_of(config, whole_sounds(clips, [note(clip.pitch) for clip in clips])).system


def small_pad(run, size=3):
    generator = TrainedGenerator(run.gan.shape, run.gan.init(None)["params"]["generator"])
    corners = RNG(0).normal(size=(4, generator.shape.latent_size))
    return Pad(
        generator,
        corners,
        Smoothing(**paper("mesh", "sound_model", size=size, iterations=4, seconds=0.1)),
    )


@given(st.integers(1, 40), st.integers(0, 99))
def test_the_gabor_transform_has_an_exact_inverse(frames, seed):
    audio = RNG(seed).normal(size=(16 + frames) * gabor.HOP)
    assert snr_db(audio, gabor.synthesize(gabor.analyze(audio))) > 90


def test_an_image_gives_a_tone_back_at_its_pitch_and_level():
    audio = np.float32(note(69, seconds=1.024) * np.hanning(16_384))
    image, peak = gabor.to_image(audio)
    assert image.shape == (128, 257) and (image.min(), image.max()) == pytest.approx((-50, 0))
    assert image[64].argmax() == round(440 / 31.25)
    again = gabor.from_image(image, peak)
    assert again.std() == pytest.approx(audio.std(), rel=0.01)
    assert snr_db(*(np.abs(gabor.analyze(x)) for x in (audio, again))) > 35
    assert not gabor.from_image(*gabor.to_image(np.zeros(4096))).any()


@given(st.floats(-2, 2, width=32))
def test_mu_law_is_librosa_s_curve_and_a_matched_pair(x):
    code = dsp.mulaw_encode(np.float32(x))
    assert abs(127.5 * (librosa.mu_compress(np.clip(x, -1, 1), quantize=False) + 1) - code) < 0.501
    assert dsp.mulaw_encode(dsp.mulaw_decode(code)) == code


@pytest.mark.parametrize("head", ["softmax", "logistic"])
def test_codes_are_drawn_by_the_distribution_that_is_trained(head):
    settings, codes = Settings(head=head), np.arange(256, dtype=np.float32)
    outputs = np.float32(RNG(0).normal(0, 2, 256) if head == "softmax" else [0.3, -0.5])
    chances = np.exp(-gru.cross_entropy(settings, np.tile(outputs, (256, 1)), codes))
    noise = np.linspace(-1, 1, 20_000, endpoint=False, dtype=np.float32) + 5e-5
    drawn = dsp.mulaw_encode(jax.vmap(functools.partial(gru.draw, settings, outputs))(noise))
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(
        np.bincount(np.int32(drawn), minlength=256) / 20_000, chances, atol=2e-4
    )
    if head == "softmax":
        np.testing.assert_allclose(chances, special.softmax(outputs), rtol=1e-4)


def test_a_mixture_draws_by_the_density_that_it_is_trained_on():
    given = np.float32([0.5, -1, 0.2, 0.4, 2, -1, 0.3, 0.1]), np.float32([0.1, 0.3])
    prediction = mixture.predict(*given, np.full(mixture.POWERS, 0.01, np.float32))
    noise = np.float32(RNG(0).uniform(-1, 1, (20_000, 3)))
    drawn = jax.vmap(lambda x: mixture.draw(prediction, x, 1.0))(noise)
    grid = np.linspace(-3, 3, 6001, dtype=np.float32)
    density = np.exp(
        -jax.vmap(functools.partial(mixture.negative_log_likelihood, prediction))(grid)
    )
    assert density.sum() / 1000 == pytest.approx(1, abs=1e-3)
    assert (
        stats.kstest(
            drawn, lambda x: np.interp(x, grid, (density.cumsum() - density / 2) / 1000)
        ).statistic
        < 0.015
    )


@given(st.integers(1, 200), st.integers(0, 99))
def test_sampling_keeps_the_running_powers_that_training_saw(count, seed):
    samples, powers = RNG(seed).normal(size=count), np.zeros(mixture.POWERS)
    for sample, last in zip(samples, np.r_[0, samples], strict=False):
        powers = mixture.next_powers(powers, sample, last)
    np.testing.assert_allclose(mixture.running_powers(samples)[-1], powers, rtol=1e-3)


def test_cohen_s_kappa_is_that_of_the_textbook_s_table():
    first, second = (np.eye(2)[np.repeat(x, [20, 5, 10, 15])] for x in ([0, 0, 1, 1], [0, 1, 0, 1]))
    expected = {"points": 50, "same_class": 0.7, "by_chance": 0.5, "kappa": 0.4}
    assert measures.agreement(first, second) == pytest.approx(expected)


def crackle(seed, *, pops):
    rng = RNG(seed)
    starts = np.bincount(rng.integers(4 * RATE, size=pops), minlength=4 * RATE)
    envelope = 1 + 20 * np.convolve(starts, np.exp(-np.arange(800) / 100))[: 4 * RATE]
    return np.float32(0.01 * envelope * rng.normal(size=4 * RATE))


def test_events_are_compared_by_their_kind_and_not_by_their_times():
    pops, other_pops, hiss = (
        events.levels_of(spectrograms.image_of(crackle(seed, pops=count)))[None, :350]
        for seed, count in enumerate((30, 30, 0))
    )
    directions = events.draw_directions(4, RNG(0))
    alike, unlike = (events.mismatch(pops, x, directions)[0] for x in (other_pops, hiss))
    assert alike < 0.05 * unlike


@pytest.mark.extra
def test_the_gan_learns_which_recording_crackles():
    config = load_config(
        "sound_model:test,texture", {"gan_training.event_steps": 400, "gan.event_width": 16}
    )
    sounds = [crackle(0, pops=30), crackle(1, pops=0)]
    run = trainer_of(config, whole_sounds([Clip("fire", ""), Clip("rain", "")], sounds)).system
    (*_, (_, state, _)), shape = Trainer(EventsSystem(run.gan)).steps(), run.gan.shape
    generator = TrainedGenerator(shape, None, state["params"]["generator"])
    flat, found = np.ones((gabor.BINS, 1, 2)), {}
    for piece, z in zip(
        run.split.train, run.gan.spectrograms.anchors(shape.latent_size), strict=True
    ):
        audio = generator.sound(flat, z, samples=4 * RATE, rms=0.1, seed=0)
        found[piece.name] = kurtosis(audio, RATE)
    assert found["fire"] > max(3 * found["rain"], 15), found


def test_sampling_runs_the_network_that_was_trained():
    settings = Settings(width=8, layers=2)
    weights = jax.tree.map(
        lambda x: x + 0.1, draw_weights(functools.partial(gru.initial_weights, settings), RNG(0))
    )
    inputs, first = np.float32(RNG(1).normal(size=(3, 1, 3))), gru.first_state(settings, 1)
    whole, hidden = (
        gru.SampleGru(settings).apply({"params": weights}, inputs, first)[0],
        first[:, 0],
    )
    for now, expected in zip(inputs, whole, strict=True):
        outputs, hidden = gru.advance(settings, weights, now[0], hidden)
        np.testing.assert_allclose(outputs, expected[0], atol=1e-5)


def test_a_pop_does_not_hide_a_texture():
    audio = np.pad(RNG(0).normal(0, 0.01, 3 * RATE), RATE)
    audio[2 * RATE] = 1
    assert len(spectrograms.steady_part(audio)) == pytest.approx(0.76 * 3 * RATE, rel=0.03)


def test_the_paper_s_networks_have_the_authors_sizes():
    shape = gan.Shape(**paper("gan", "sound_model"), pitches=tuple(range(64, 77)))
    counts = sizes(shapes_of(functools.partial(gan.initial_weights, shape)))
    assert sizes({"gru": gru.weight_shapes(Settings())}) == {"gru": 1_251_072}
    assert counts == pytest.approx({"generator": 2.81e6 + 13 * 17_408, "critic": 2.66e6}, rel=0.025)
    assert [shape.size(stage) for stage in (0, 4)] == [(17, 8), (257, 128)]


@pytest.mark.parametrize(("pitched", "edges"), [(True, True), (False, True), (False, False)])
def test_smoothing_spreads_a_cliff_and_leaves_the_corners(pitched, edges):
    corners = np.eye(4)[[0, 1, 0, 1] if pitched else [0, 1, 2, 3]] + 5  # Far from the origin.
    plan, start = (
        paper("mesh", "sound_model", power=4, constrain_edges=edges),
        mesh.bilinear(*[np.linspace(0, 1, 11)] * 2),
    )

    def images(nodes):
        places = nodes @ mesh.PLACES
        return places + 0.5 * np.tanh(8 * (places - 0.4))

    nodes = start
    for _ in range(300):
        nodes = mesh.relax(nodes, images(nodes), corners, plan, pitched=pitched)
    before, after = (mesh.evenness(images(x), pitched=pitched) for x in (start, nodes))
    assert (
        after["largest"] < 0.8 * before["largest"]
        and after["variation"] < (0.6 if edges else 0.75) * before["variation"]
    )
    np.testing.assert_array_equal(nodes[::10, ::10], start[::10, ::10])
    assert np.allclose(nodes[0, :, 2:], 0) == edges


def test_one_seed_repeats_whatever_the_blocks_and_another_differs(winds):
    curves = {"x": RNG(0).random(5000), "pitch": np.linspace(60, 80, 5000)}
    whole, stream = winds.render(curves, seed=3), winds.stream(seed=3)
    edges = np.cumsum([0, 1, 128, 480, 2048, 128, 2048])
    parts = [{k: x[a:b] for k, x in curves.items()} for a, b in itertools.pairwise(edges)]
    np.testing.assert_array_equal(
        np.concatenate([stream.process(x) for x in parts]), whole[: edges[-1]]
    )
    assert np.mean(winds.render(curves, seed=4) != whole) > 0.1


def test_winds_is_in_tune_and_answers_a_step_at_once(winds):
    assert max(pitch_errors(winds, 0.5).values()) < 10
    assert settling_ms(winds, 0.5, 64, 68) < 10
    left, right = (
        librosa.feature.spectral_centroid(y=winds.render({"x": x}), sr=RATE).mean() for x in (0, 1)
    )
    assert abs(np.log(left / right)) > 0.2


def test_y_is_another_name_for_pitch(winds, neurosynth, tmp_path):
    expected = winds.render({"pitch": 73}, seconds=0.25)
    np.testing.assert_array_equal(winds.render({"y": 0.75}, seconds=0.25), expected)
    with pytest.raises(ns.UserError, match="y and pitch are two names"):
        winds.render({"y": 0.5, "pitch": 70})
    out = tmp_path / "a.wav"
    assert (
        neurosynth("render", "winds", out, "--set=y=0.5", "--shift=y=0.25", "--seconds=0.25")[0]
        == 0
    )
    assert snr_db(expected, soundfile.read(out)[0]) > 50
    (tmp_path / "y.csv").write_text("time,y\n0,0\n1,1\n")
    status, _, err = neurosynth(
        "render", "winds", out, "--set=pitch=70", "--curves", tmp_path / "y.csv"
    )
    assert status == 2 and "two names" in err
    status, _, err = neurosynth("resynth", "winds", out, tmp_path / "b.wav")
    assert status == 2 and "cannot encode" in err


@pytest.mark.parametrize("key", [57, 69, 84])
def test_winds_plays_midi_beyond_its_octave(neurosynth, tmp_path, key):
    tune = write_midi(tmp_path, [note_on(0, key), note_off(1, key)])
    assert neurosynth("play", "winds", tune, tmp_path / "a.wav")[0] == 0
    heard = librosa.yin(soundfile.read(tmp_path / "a.wav")[0], fmin=100, fmax=1500, sr=RATE)
    assert librosa.hz_to_midi(np.median(heard)) == pytest.approx(key, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"corners": "1,101"}, "a number in corners is 101"),
        ({"corners": "none.wav,2"}, "none.wav"),
        ({"gan_training.steps": "1,2"}, "five numbers"),
        ({"gan.frames": 5}, "gan.frames"),
        ({"model.head": "gaussian"}, "model.head"),
        ({"gru_training.samples": 8000, "mesh.seconds": 0.1}, "mesh.seconds"),
    ],
)
def test_a_bad_config_is_refused_by_name(changes, message):
    with pytest.raises(ns.UserError, match=message):
        check(load_config("sound_model", changes))


def test_smoothing_goes_on_from_where_it_stopped(tmp_path, monkeypatch):
    pad, relax, calls = small_pad(small_run(), size=4), mesh.relax, []
    whole = pad.smooth(tmp_path / "whole")

    def interrupted(*arguments, **options):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return relax(*arguments, **options)

    monkeypatch.setattr(mesh, "relax", interrupted)
    monkeypatch.setattr("neurosynth_jax.systems.sound_model.pad._SAVE_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt):
        pad.smooth(tmp_path)
    np.testing.assert_array_equal(pad.smooth(tmp_path), whole)
    assert len(calls) == 5 and not np.allclose(whole, pad.even_mesh)


@pytest.fixture(scope="module")
def factory(tmp_path_factory):
    """Runs the experiment on six notes, with further flags. It has run once."""
    folder = tmp_path_factory.mktemp("factory")
    for name, brightness in (("flute_acoustic_000", 0.15), ("reed_acoustic_000", 0.9)):
        for pitch in (64, 70, 76):
            write(folder / f"data/{name}-0{pitch}-100.wav", note(pitch, brightness))
    command = "-m", "experiments.sound_model", "--config=configs/sound_model.py:test", "--data=data"
    status, _, err = python(*command, cwd=folder)
    assert status == 0, err
    return functools.partial(python, *command, cwd=folder), folder / "runs/sound_model-test"


def test_the_experiment_runs_every_stage(factory):
    _, run = factory
    results = json.loads((run / "results.json").read_text())
    noise = results["baselines"]["white noise as loud"]
    assert results["metrics"]["spectrum_db"] < noise["spectrum_db"]
    assert (run / "candidates.html").read_text().count("<audio") == 8
    assert list(ns.load(run).controls) == ["x", "y", "pitch"]


@pytest.mark.extra
@pytest.mark.slow
def test_other_corners_reuse_the_gan_and_keep_the_earlier_pad(factory):
    again, run = factory
    first, kept = ns.load(run), json.loads((run / "results.json").read_text())["pad"]
    for flag, message in (("corners=1,2,3,4", "two timbres"), ("gan.latent_size=8", "size was 16")):
        status, _, err = again(f"--config.{flag}")
        assert status == 2 and message in err
    flute = run.parents[1] / "data/flute_acoustic_000-070-100.wav"
    corners = f"--config.corners={flute},data/reed_acoustic_000-070-100.wav"
    status, out, err = again(corners, "--config.endpoint_baseline=true")
    assert status == 0 and "the GAN is reused" in out, err
    assert_trees_close(ns.load(run / "pads" / kept).weights, first.weights, tolerance=0)
    second = ns.load(run)
    assert "From the endpoints" in (run / "report.html").read_text()
    assert str(flute.parent) not in json.dumps(second.about)
    dull, bright = (second.render({"x": x, "pitch": 70}) for x in (0, 1))
    assert strongest_hz(dull, RATE) == pytest.approx(466.2, abs=1)
    assert 1.2 * np.diff(dull).std() / dull.std() < np.diff(bright).std() / bright.std()


@pytest.mark.parametrize("head", ["mixture", pytest.param("logistic", marks=pytest.mark.extra)])
def test_the_gru_learns_a_texture_s_colour(head):
    steps, taps = {"mixture": (1200, 24), "logistic": (200, 4)}[head]
    run = small_run(
        "test,texture", train__batch_size=7, train__steps=steps, model__taps=taps, model__head=head
    )
    run.learn(pad := small_pad(run, size=2), pad.even_mesh)
    white = RNG(0).normal(0, 0.1, (2, 2, 1601))
    run.sequences.sounds[:] = white[..., 1:] + np.array([1, -1])[None, :, None] * white[..., :-1]
    instrument = Trainer(run).trained()
    sounds = [instrument.render({"x": x}, seconds=0.25) for x in (0, 1)]
    assert [stats.pearsonr(x[1:], x[:-1]).statistic for x in sounds] == pytest.approx(
        [0.5, -0.5], abs=0.15
    )


@pytest.mark.extra
@pytest.mark.slow
def test_it_resumes_exactly_in_the_gan_and_in_the_gru(tmp_path, monkeypatch):
    write(tmp_path / "one.wav", note(60, seconds=0.01))  # Fewer sounds than the batch, and short.

    def weights(name, steps):
        changes = {"data.source": f"{tmp_path}/one.wav", "gan_training.steps": (0, 0, 0, 2, 3)}
        changes |= {"train.steps": steps, "train.checkpoint_seconds": 0.0}
        train(load_config("sound_model:test", changes), tmp_path / name)
        return jax.device_get(ns.load(tmp_path / name).weights)

    def until_the_disk_is_full(self, state, step, save=loop.Store.save):
        if step == 4:
            raise OSError("full")
        save(self, state, step)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(loop.Store, "save", until_the_disk_is_full)
        weights("broken", 2)
    first, last = (weights("broken", steps) for steps in (2, 4))
    assert_trees_close(last, weights("whole", 4), tolerance=0)
    assert not np.array_equal(*(x["output"]["kernel"] for x in (first, last)))


@pytest.mark.extra
@pytest.mark.parametrize("network", ["gan", "gru"])
def test_four_devices_step_as_one_does(network):
    run = small_run(
        gan_training__batch_sizes=(8,) * 5,
        gan_training__steps=(1,) * 5,
        gan_training__pitch_weight=10.0,
    )
    system = run.gan if network == "gan" else run.learn(pad := small_pad(run), pad.even_mesh)
    trainer, stage = Trainer(system), int(network == "gan")
    start, batch = trainer.initial_state(), system.stages()[stage].batch(50 + stage, slice(None))
    if network == "gru":
        start["hidden"] = np.float32(RNG(0).uniform(-1, 1, start["hidden"].shape))

    def outcome(count):
        state, metrics = step_on(count, trainer, start, batch, stage=stage)
        return (
            [ravel_pytree(x)[0] for x in gradients(state).values()],
            state.get("hidden", ()),
            metrics,
        )

    assert_trees_close(outcome(4), outcome(1), tolerance=0.003)


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.usefixtures("every_platform")
def test_the_paper_s_preset_steps_in_every_stage_and_lowers_for_accelerators(tmp_path):
    changes = {
        "gan_training__steps": (1,) * 5,
        "gan_training__batch_sizes": (2,) * 5,
        "train__steps": 1,
    }
    run = small_run("paper", train__batch_size=2, **changes)
    pad = small_pad(run)
    for trainer in map(Trainer, (run.gan, run.learn(pad, pad.smooth(tmp_path)))):
        found = [jax.device_get(metrics) for *_, metrics in trainer.steps()]
        assert len(found) == len(trainer.stages()) and np.isfinite(jax.tree.leaves(found)).all()
        assert all("dot_general" in lowered_for(x, trainer, stage=-1) for x in ("tpu", "cuda"))
    assert found[0]["cross_entropy"] == pytest.approx(np.log(256), abs=0.2)


@pytest.mark.extra
@pytest.mark.slow
def test_after_half_an_hour_a_stream_has_its_first_spectrum(winds):
    blocks = winds.render_blocks({"pitch": 69}, seconds=1800)
    kept = [block for index, block in enumerate(blocks) if index in (4, 7199)]
    assert snr_db(*(np.abs(np.fft.rfft(x * np.hanning(4000))) for x in kept)) > 25
