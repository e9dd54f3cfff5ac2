import dataclasses
import http.server
import json
import threading
import unicodedata

import flax.linen as nn
import jax
import librosa
import numpy as np
import pytest
import soundfile
from jax.flatten_util import ravel_pytree
from scipy import stats
from scipy.spatial import distance

import neurosynth_jax as ns
from benchmarks.harness import PYTORCH, start_peer
from neurosynth_jax import train
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.split import Piece
from neurosynth_jax.evaluation.judge import band_spectrum
from neurosynth_jax.instrument.gestures import improvise
from neurosynth_jax.nn import GRU, _correlation
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.systems.icgan import features, hifigan, measures
from neurosynth_jax.systems.icgan.losses import colour, divergence
from neurosynth_jax.systems.icgan.settings import Settings
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.train import check
from tests.helpers import (
    assert_trees_close,
    config_of,
    gradients,
    hit,
    lowered_for,
    python,
    sizes,
    snr_db,
    step_on,
    tone,
    trainer_of,
    whole_sounds,
    write,
)

RATE = 16_000
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def footsteps():
    return ns.load("footsteps")


def small_run(words="test", labels="aabb", **changes):
    config = config_of(f"icgan:{words}", data__source="given", **changes)
    clips = [Clip(f"{n}", f"{n}", label=label) for n, label in enumerate(labels)]
    sounds = [hit(200 + 90 * n, hiss=0.01 if n < 2 else 3, rate=RATE) for n in range(len(labels))]
    return trainer_of(config, whole_sounds(clips, sounds))


def level_db(audio):
    return 20 * np.log10(librosa.feature.rms(y=audio, frame_length=512, hop_length=160)[0] + 1e-9)


def centroid_hz(audio):
    power = np.abs(np.fft.rfft(audio)) ** 2
    return np.fft.rfftfreq(len(audio), 1 / RATE) @ power / power.sum()


def test_the_gru_and_its_gradient_are_flax_s():
    x, first = np.float32(RNG(0).normal(size=(7, 2, 3))), np.float32(RNG(1).normal(size=(2, 4)))
    shapes = jax.eval_shape(GRU(first.shape[1]).init, jax.random.key(0), x, first)
    weights = jax.tree.map(lambda leaf: np.float32(RNG(2).normal(size=leaf.shape)), shapes)

    def theirs(weights, x, hidden):
        own, params = weights["params"], {}
        for gate, at in zip("rzn", (np.s_[..., :4], np.s_[..., 4:8], np.s_[..., 8:]), strict=True):
            params[f"i{gate}"] = jax.tree.map(lambda leaf, at=at: leaf[at], own["input"])
            params[f"i{gate}"]["bias"] += own["bias"][at] * (gate != "n")
            params[f"h{gate}"] = {"kernel": own["kernel"][at]}
        params["hn"]["bias"] = own["bias"][8:]
        return jax.lax.scan(lambda *at: nn.GRUCell(4).apply({"params": params}, *at), hidden, x)[1]

    def outcome(layer):
        total = jax.value_and_grad(lambda *inputs: (layer(*inputs) ** 3).sum(), (0, 1, 2))
        return jax.jit(total)(weights, x, first)

    assert_trees_close(outcome(GRU(first.shape[1]).apply), outcome(theirs), tolerance=1e-4)


@pytest.mark.parametrize(("size", "stride"), [((5, 3), 2), ((3, 3), 1), ((1, 1), 2), ((7, 7), 2)])
def test_a_convolution_by_products_equals_the_plain_one(size, stride):
    x, kernel = (np.float32(RNG(0).normal(size=s)) for s in ((2, 9, 6, 3), (*size, 3, 4)))
    forms = _correlation.correlate_2d_by_products, _correlation.correlate_2d_plainly
    ours, plain = (
        jax.jit(form, static_argnames="stride")(x, kernel, stride=stride) for form in forms
    )
    np.testing.assert_allclose(ours, plain, atol=1e-4)


def test_the_features_are_librosa_s():
    audio = hit(rate=RATE)
    found = features.measure(Settings(), audio)
    mel = librosa.feature.melspectrogram(
        y=audio, sr=RATE, n_fft=1024, hop_length=160, n_mels=64, power=1
    )
    np.testing.assert_allclose(found.log_mel, np.log(mel.T), atol=1e-3)
    assert features.measure(Settings(), tone(440, amplitude=1)).loudness[50] == pytest.approx(
        -3.01, abs=0.01
    )


def test_the_divergence_is_the_gaussian_s():
    x = np.linspace(-12, 12, 4001)
    expected = stats.entropy(stats.norm.pdf(x, 0.7, 0.4), stats.norm.pdf(x))
    assert divergence(np.float32([0.7]), np.log(np.float32([0.16]))) == pytest.approx(
        expected, 1e-4
    )


def test_the_paper_s_networks_have_the_authors_sizes():
    trees = small_run("paper", "abcdefg").system.init(None)["params"]
    trees["encoder"] = {k: v for k, v in trees["encoder"].items() if k != "log_variance"}
    assert sizes(trees) == {
        "encoder": 202_503,
        "generator": 4_812_864 + 1600,
        "critic": 1_818_090 + 672_161,
    }


def test_the_measures_of_control_on_a_known_ramp():
    ramp = 0.1 + 0.3 * np.clip((np.linspace(0, 1, 101) - 0.3) / 0.4, 0, 1)
    spectra = 7 + np.outer(np.linspace(0, 1, 101) ** 2, [3, -1, 2])
    found = measures.control(
        [measures.Path("a", "b", np.stack([1 - 2 * ramp, ramp], axis=1), spectra)]
    )
    expected = {
        "msd": 0.45,
        "rec_per_unit": 0.4,
        "rec_per_step": 0.2,
        "width": 0.32,
        "transitions": 1,
        "spectral_width": 0.9**0.5 - 0.1**0.5,
    }
    assert found == pytest.approx(expected, abs=0.021)
    assert measures.transition_width(np.array([0, 0, 1, 1, 0.0])) == 0.25
    noise = np.float32(RNG(0).normal(0, 0.1, RATE))
    assert measures.mel_distance_db(noise, noise / 2, sample_rate=RATE) == pytest.approx(
        6.02, abs=0.01
    )


def test_the_classes_lie_as_far_apart_as_by_librosa_s_mfccs():
    white = RNG(0).normal(0, 0.1, RATE + 1)
    sounds = {
        name: np.float32(white[1:] + x * white[:-1])
        for name, x in zip("abc", (-0.9, 0, 0.5), strict=True)
    }
    found = measures.class_distances([Piece("", *x) for x in sounds.items()], RATE)
    options = {"sr": RATE, "n_fft": 512, "hop_length": 160, "n_mels": 64}
    means = [librosa.feature.mfcc(y=x, **options).mean(axis=1) for x in sounds.values()]
    expected = distance.pdist(means)
    assert list(found) == [("a", "b"), ("a", "c"), ("b", "c")]
    assert list(found.values()) == pytest.approx(expected / expected.max(), abs=0.01)


def test_a_spread_draws_each_take_s_conditioning_around_its_blend(footsteps):
    def spectra(spread):
        settings = dataclasses.replace(footsteps.settings, spread=spread)
        voice, controls = (
            dataclasses.replace(footsteps, settings=settings),
            {"class.sand": 1, "loudness": -25},
        )
        return [band_spectrum(voice.render(controls, seed=seed)) for seed in range(8)]

    assert distance.pdist(spectra(1.0)).mean() > 1.25 * distance.pdist(spectra(1e-3)).mean()


def test_a_mixed_example_is_as_bright_as_its_soft_label_says():
    system = small_run(examples__mix=1.0, split__validation=0.0, split__test=0.0).system
    batch = jax.tree.map(
        lambda *x: np.concatenate(x), *(system.batch(step, slice(None)) for step in (0, 1))
    )
    brightness = colour(batch["image"], batch["loudness"])[:, 32:].mean(axis=1)
    assert batch["label"].min() > 0 and batch["label"].sum(axis=1) == pytest.approx(1)
    assert stats.pearsonr(batch["label"][:, 1], brightness).statistic > 0.95


@pytest.mark.parametrize("vocoder", ["pghi", "griffin-lim"])
def test_a_take_follows_an_irregular_guide_and_its_gain(footsteps, vocoder):
    times = np.arange(3 * RATE)
    guide = RNG(0).normal(
        0, 10 ** (np.interp(times, times[::1600], RNG(1).uniform(-50, -15, 30)) / 20)
    )
    guide[20_000:28_000] = 0
    loudness, wanted = footsteps.encode(guide)["loudness"], level_db(guide)
    voice = footsteps.with_vocoder(vocoder)
    plain, softer = (
        voice.render({"loudness": x, "class.gravel": 1}, seconds=3)
        for x in (loudness, np.maximum(loudness - 6, -120))
    )
    sounding = wanted > -55
    assert stats.spearmanr(wanted[sounding], level_db(plain)[sounding]).statistic > 0.97
    assert np.mean((level_db(plain) - wanted)[sounding]) == pytest.approx(0, abs=1)
    assert np.mean((level_db(plain) - level_db(softer))[sounding]) == pytest.approx(6, abs=0.3)
    assert not plain[21_000:27_000].any()


def test_no_seam_shows_and_a_long_sound_stays_like_its_start(footsteps):
    audio = footsteps.render({"loudness": -20, "class.sand": 1}, seconds=12)
    assert np.ptp(level_db(audio)[10:-10]) < 3
    assert centroid_hz(audio[-2 * RATE :]) == pytest.approx(
        centroid_hz(audio[RATE : 3 * RATE]), 0.25
    )


def test_a_take_needs_no_guide_and_the_seed_chooses_it(footsteps):
    first, again, other = (footsteps.render({"class.wood": 1}, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert snr_db(first, other) < 3 and first.std() > 1e-3 and not first[-1000:].any()
    walk = footsteps.render(seconds=3).reshape(3, RATE)
    assert walk[:, :8000].std(axis=1).min() > 10 * walk[:, -1000:].std()


def test_a_blend_is_in_proportions_and_can_move(footsteps):
    def render(metal, sand):
        return footsteps.render({"loudness": -25, "class.metal": metal, "class.sand": sand})

    assert snr_db(render(0.2, 0), render(1, 0)) > 30
    low, middle, high = (centroid_hz(render(*x)) for x in ((1, 0), (1, 1), (0, 1)))
    assert low < middle < high
    later = np.arange(100) >= 50
    moving = render(~later, later)
    assert centroid_hz(moving[:7000]) < middle < centroid_hz(moving[10_000:])


def test_takes_and_blends_from_the_command_line(neurosynth, footsteps, tmp_path):
    blend = "--set", "class.snow=0.7", "--set", "Class.Metal=0.3", "--shift", "loudness=-6"
    assert (
        neurosynth("render", "footsteps", tmp_path / "a.wav", "--takes=2", "--seed=4", *blend)[0]
        == 0
    )
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["a_1.wav", "a_2.wav"]
    expected = footsteps.render({"class.snow": 0.7, "class.metal": 0.3}, seed=5)
    found = soundfile.read(tmp_path / "a_2.wav")[0]
    expected = expected[: len(found)]
    makeup_db = (
        -16
        - improvise(footsteps, {"class.snow": 0.7, "class.metal": 0.3}, seconds=1, seed=5)[
            "loudness"
        ].max()
    )
    difference_db = level_db(expected) + makeup_db - level_db(found)
    assert np.mean(difference_db[level_db(expected) > -50]) == pytest.approx(6, abs=0.3)
    for wrong, message in {
        "--set=class.snowy=1": "unknown class 'snowy': did you mean snow?",
        "--set=class.lava=1": "choose from dirtyground, grass",
        "--takes=0": "--takes is 0",
        "--vocoder=none.bin": "no weights at none.bin",
    }.items():
        status, _, err = neurosynth("render", "footsteps", tmp_path / "b.wav", wrong)
        assert status == 2 and message in err
    status, _, err = neurosynth(
        "resynth", "footsteps", tmp_path / "a_1.wav", tmp_path / "a.wav", "--takes=2"
    )
    assert status == 2 and "is also an input" in err


def test_setting_one_class_replaces_the_blend_that_was_heard(neurosynth, footsteps, tmp_path):
    guide = footsteps.render({"class.metal": 1})
    heard = footsteps.encode(guide)
    assert max(footsteps.gestures, key=heard.get) == "class.metal"
    write(tmp_path / "in.wav", guide, subtype="FLOAT")
    neurosynth(
        "resynth", "footsteps", tmp_path / "in.wav", tmp_path / "out.wav", "--set=class.sand=1"
    )
    expected = footsteps.render({"loudness": heard["loudness"], "class.sand": 1}, seconds=1)
    assert snr_db(expected, soundfile.read(tmp_path / "out.wav")[0]) > 30


def test_every_class_is_drawn_as_often_and_odd_labels_are_kept():
    accented = unicodedata.normalize("NFD", "pavé  mouillé")
    run = small_run(labels=[accented] * 9 + ["one", None], split__validation=0.0).system
    assert run.settings.classes == ("one", "pavé mouillé", "unlabelled")
    shares = np.concatenate([run.batch(step, slice(None))["label"] for step in range(20)]).mean(
        axis=0
    )
    np.testing.assert_allclose(shares, 1 / 3, atol=0.08)
    assert small_run(labels=[None]).system.settings.classes == ("sound",)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.frames", 50),
        ("model.window", 500),
        ("model.kind", "vae"),
        ("loss.critic", "planar"),
        ("loss.spread", 0.0),
    ],
)
def test_a_bad_config_is_refused_by_name(key, value):
    with pytest.raises(ns.UserError, match=key):
        check(load_config("icgan", {key: value}))


def test_the_experiment_learns_two_classes_with_awkward_names(neurosynth, tmp_path):
    for n in range(6):
        for name, hiss in (("pavé <b>", 0.003), ("dry leaves", 3)):
            audio = hit(200 + 9 * n, hiss=hiss, rate=44_100, seconds=0.3) / 4
            write(tmp_path / "data" / name / f"{n}.flac", np.stack([audio, audio], 1), 44_100)
    flags = "--config=configs/icgan.py:test", "--data=data", "--config.split.validation=0.3"
    status, out, err = python("-m", "experiments.icgan", *flags, cwd=tmp_path)
    assert status == 0, err
    assert "Classes: dry leaves (3), pavé <b> (4)" in out
    run = tmp_path / "runs/icgan-test"
    results = json.loads((run / "results.json").read_text())
    assert results["metrics"]["lsd_db"] < results["baselines"]["white noise as loud"]["lsd_db"]
    assert set(results["control"]) == {"classes blended", "envelopes too"}
    assert "<b>" not in (run / "report.html").read_text()
    for name in ("pavé <b>", "dry leaves"):
        typed = unicodedata.normalize("NFD", f"class.{name}=1")
        assert neurosynth("render", run, tmp_path / f"{name[0]}.wav", "--set", typed)[0] == 0
    ring, hiss = (centroid_hz(soundfile.read(tmp_path / f"{x}.wav")[0]) for x in "pd")
    assert 2 * ring < hiss


def random_vocoder(channels=32):
    network = hifigan.HifiGan(channels)
    drawn = draw_weights(lambda key: network.init(key, np.zeros((1, 1, 64), "f")), RNG(0))
    return hifigan.Vocoder(network, drawn["params"])


@pytest.mark.extra
def test_the_vocoder_in_blocks_equals_it_whole(footsteps):
    vocoder, mel = random_vocoder(), np.float32(RNG(0).uniform(0.01, 1, (430, 64)))
    whole = vocoder(np.log(np.pad(mel, ((24, 24), (0, 0)), constant_values=1e-5)))[24 * 160 + 80 :]
    blocks = np.concatenate(list(vocoder.blocks(np.split(mel, [3, 250]))))
    assert snr_db(whole[: 430 * 160], blocks[: 430 * 160]) > 90
    audio = dataclasses.replace(footsteps, vocoder=vocoder).render(seconds=2.5)
    assert len(audio) == 40_000 and audio[-100:].any()


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.xdist_group("pretrained")
def test_our_hifigan_equals_that_of_transformers_from_a_path_or_a_hub(tmp_path):
    log_mel = np.float32(RNG(0).normal(-4, 2, (21, 64)))
    np.save(tmp_path / "in.npy", log_mel)
    paths = {"folder": str(tmp_path), "log_mel": f"{tmp_path}/in.npy", "out": f"{tmp_path}/out.npy"}
    with start_peer("tests/peers/pretrained", PYTORCH, environment="pytorch") as peer:
        peer("hifigan", channels=128, **paths)
    theirs = np.load(tmp_path / "out.npy")
    for place in (tmp_path, tmp_path / "normalised.ckpt"):
        ours = hifigan.Vocoder.load(str(place))(log_mel)
        assert snr_db(theirs - theirs.mean(), ours - theirs.mean()) > 70
    with pytest.raises(ns.UserError, match="is not AudioLDM's"):
        hifigan.Vocoder.load(str(ns.systems.find_model("violin")))

    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            known = self.path == "/me/mine/resolve/main/vocoder/model.safetensors"
            self.send_response(200 if known else 404)
            self.body = (tmp_path / "vocoder/model.safetensors").read_bytes() if known else b""
            headers = {"X-Repo-Commit": "a" * 40, "ETag": '"b"', "Content-Length": len(self.body)}
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(self.body)

    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        local = {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": f"{tmp_path}/hf",
        }
        command = "-m", "neurosynth_jax.cli", "render", "footsteps", tmp_path / "a.wav", "--vocoder"
        found, missing = (python(*command, name, **local) for name in ("me/mine", "me/other"))
        server.shutdown()
    assert found[0] == 0 and soundfile.read(tmp_path / "a.wav")[0].any()
    assert missing[0] == 2 and "cannot fetch" in missing[2]


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.parametrize("variant", ["no_envelope", "cgan", "lts"])
def test_a_variant_learns_and_plays(tmp_path, variant):
    run = small_run(f"test,{variant}")
    sound = run.system.split.train[-1]
    run.trained().save(tmp_path / "model.safetensors")
    before, after = (
        measures.mel_distance_db(sound.audio, measures.take(x, sound, seed=0), sample_rate=RATE)
        for x in (run.instrument(run.initial_state()), ns.load(tmp_path))
    )
    assert after < before


@pytest.mark.extra
@pytest.mark.slow
def test_one_unlabelled_file_trains_and_resumes_exactly(tmp_path, capsys):
    write(tmp_path / "one.wav", hit(rate=RATE))

    def weights(name, steps):
        changes = {
            "train.steps": steps,
            "train.batch_size": 1,
            "data.source": f"{tmp_path}/one.wav",
        }
        assert train(load_config("icgan:test", changes), tmp_path / name)["control"] == {}
        return jax.device_get(ns.load(tmp_path / name).weights)

    first, last = (weights("broken", steps) for steps in (2, 4))
    assert_trees_close(last, weights("whole", 4), tolerance=0)
    assert not np.array_equal(*(x["generator"]["output"]["kernel"] for x in (first, last)))
    assert "With one class" in capsys.readouterr().out


@pytest.mark.extra
def test_four_devices_step_as_one_does():
    run = small_run(loss__blend_weight=1.0, loss__reconstruction_weight=1.0, train__batch_size=4)
    batch, start = run.system.batch(0, slice(None)), run.initial_state()
    batch["image"][0], batch["loudness"][0] = 0, -120

    def outcome(count):
        state, metrics = step_on(count, run, start, batch)
        moments = gradients(state)  # The critic's last bias has no gradient but for rounding.
        return ravel_pytree(moments.pop("critic"))[0], moments, metrics

    one = outcome(1)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(one))
    assert_trees_close(outcome(4), one, tolerance=0.01)


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.usefixtures("every_platform")
def test_the_paper_s_preset_steps_and_lowers_for_accelerators(tmp_path):
    with pytest.raises(ns.UserError, match="--data"):
        train(load_config("icgan:paper"), tmp_path)
    run = small_run("paper", train__batch_size=2)
    measured = jax.device_get(next(run.steps())[2])
    assert set(measured) == {"distance", "penalty", "divergence"}
    assert np.isfinite(list(measured.values())).all()
    assert all("convolution" in lowered_for(platform, run) for platform in ("tpu", "cuda"))
