"""The judge, the Fréchet distance and pretrained weights."""

import json

import librosa
import numpy as np
import onnx
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import neurosynth_jax as ns
from benchmarks.harness import PYTORCH, start_peer
from neurosynth_jax.evaluation import embedders, resnet, tuning
from neurosynth_jax.evaluation.frechet import frechet_distance
from neurosynth_jax.evaluation.judge import Judge
from neurosynth_jax.export.conversion import to_onnx
from neurosynth_jax.io import hub
from neurosynth_jax.training.configs import load_config
from tests.helpers import ROOT, hit, write

FIXTURE = ROOT / "tests/fixtures/models-1/judge.safetensors"


def hits(hz, hiss, count=6):
    return [hit(hz + 7 * n, hiss=hiss, rate=16_000) for n in range(count)]


@given(st.integers(1, 6), st.integers(0, 99))
def test_the_frechet_distance_is_the_textbook_s(width, seed):
    rng = np.random.default_rng(seed)
    a, b = (rng.normal(mean, 1, (40, width)) @ rng.normal(size=(width, width)) for mean in (0, 1))
    first, second = (np.atleast_2d(np.cov(x.T)) for x in (a, b))
    spread = np.trace(first + second - 2 * linalg.sqrtm(first @ second).real)
    expected = np.sum((a.mean(0) - b.mean(0)) ** 2) + spread
    assert frechet_distance(a, b) == pytest.approx(expected, rel=1e-5)


@given(st.integers(2, 9), st.integers(0, 99))
def test_a_small_set_is_no_distance_from_itself(rows, seed):
    x = np.random.default_rng(seed).normal(size=(rows, 512)).astype(np.float32)
    assert 0 <= frechet_distance(x, x) < 1e-8 < frechet_distance(x, x + 1e-3)


def test_a_judge_learns_its_classes_at_any_level_and_is_kept(tmp_path, cache):
    config = load_config("icgan:cpu").judge
    config.kind, config.steps = "small", 40
    judge = tuning.train_judge(config, hits(200, 0.01) + hits(200, 1), ["ring"] * 6 + ["hiss"] * 6)
    judge.save(tmp_path / "judge.safetensors")
    unheard = [x / 100 for x in hits(260, 0.01, 2) + hits(260, 1, 2)] + [np.tile(hits(90, 1)[0], 9)]
    assert judge.accuracy(unheard, ["ring", "ring", "hiss", "hiss", "hiss"]) == 1
    again = Judge.load(tmp_path / "judge.safetensors")
    np.testing.assert_array_equal(again.probabilities(unheard), judge.probabilities(unheard))
    assert [len(rows) for rows in judge.embed(unheard[-2:])] == [1, 4]
    assert len(list(cache.glob("judges/*"))) == 1
    with pytest.raises(ns.UserError, match="is a judge"):
        ns.load(tmp_path / "judge.safetensors")


def test_a_stored_judge_still_judges():
    assert Judge.load(FIXTURE).accuracy(hits(260, 0.01, 1) + hits(260, 1, 1), ["ring", "hiss"]) == 1


def test_vggish_patches_have_htk_s_bands():
    audio = np.random.default_rng(0).normal(0, 0.1, 32_000)
    shared = {"sr": 16_000, "n_fft": 512, "win_length": 400, "hop_length": 160, "center": False}
    bands = {"n_mels": 64, "fmin": 125, "fmax": 7500, "htk": True, "norm": None, "power": 1}
    theirs = librosa.feature.melspectrogram(y=np.pad(audio, 56), **shared, **bands).T[:192]
    ours = embedders.vggish_patches(audio).reshape(192, 64)
    np.testing.assert_allclose(ours, np.log(theirs + 0.01), atol=0.03)


def folders(tmp_path):
    for folder, hiss in (("real", 0.01), ("made", 1)):
        for number, audio in enumerate(hits(200, hiss)):
            write(tmp_path / folder / f"{folder}{number}.wav", audio)
    return tmp_path / "real", tmp_path / "made"


@pytest.mark.parametrize(
    "shape", [None, (4000,), (1, 4000), (1, 96, 64), (1, 1, 96, 64), (1, 3, 40, 40), (1, 40, 40, 3)]
)
def test_evaluate_names_the_embedder_and_the_floor(neurosynth, tmp_path, shape):
    embedder = tmp_path / "mine.onnx" if shape else FIXTURE
    if shape:
        function = lambda x: {"y": abs(x["x"]).reshape(1, 8, -1).sum(axis=2)}  # noqa: E731
        embedder.write_bytes(to_onnx(function, {"x": np.zeros(shape, np.float32)}))
    real, made = folders(tmp_path)
    status, out, _ = neurosynth("evaluate", real, made, "--embedder", embedder, "--json")
    found = json.loads(out)["frechet"]
    assert status == 0 and found["embedder"] == ("mine.onnx" if shape else "the small judge")
    assert found["distance"] > 3 * found["floor"] > 0 and found["sample_rate"] == 16_000


@pytest.mark.filterwarnings("always::neurosynth_jax.AudioWarning")
def test_a_folder_against_itself_is_at_zero_with_a_warning(neurosynth, tmp_path):
    real, _ = folders(tmp_path)
    _, out, err = neurosynth(
        "evaluate", real, real, "--embedder", FIXTURE, "--metrics=mse", "--json"
    )
    assert json.loads(out)["frechet"]["distance"] < 1e-6 and json.loads(out)["mse"] == 0
    assert "6 embeddings are few for 64 dimensions" in err


def test_a_bad_embedder_is_named(neurosynth, tmp_path):
    (tmp_path / "text.onnx").write_text("hello")
    odd = to_onnx(lambda x: {"y": -x["x"]}, {"x": np.zeros((1, 5, 5), np.float32)})
    onnx.save(onnx.load_from_string(odd), tmp_path / "odd.onnx")
    instrument = FIXTURE.with_stem("harmonic")
    for name, cause in (
        ("text.onnx", "cannot use"),
        ("odd.onnx", "takes [1, 5, 5]"),
        ("none", "no embedder"),
        (instrument, "is an instrument"),
    ):
        status, _, err = neurosynth("evaluate", *folders(tmp_path), "--embedder", tmp_path / name)
        assert status == 2 and cause in err


@given(st.data())
def test_damaged_weights_are_refused_or_read(tmp_path, data):
    whole = bytearray(safetensors.numpy.save({"a": np.ones((2, 3), np.float16)}))
    whole[data.draw(st.integers(0, len(whole) - 1))] = data.draw(st.integers(0, 255))
    (tmp_path / "w").write_bytes(whole[: data.draw(st.sampled_from([0, 9, 50, len(whole)]))])
    try:
        assert all(x.dtype == np.float32 for x in hub.read_weights(tmp_path / "w").values())
    except ns.UserError as error:
        assert "cannot read weights" in str(error)


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.xdist_group("pretrained")
def test_our_resnet_equals_that_of_transformers_with_the_real_weights(tmp_path):
    weights = hub.find_weights(resnet.IMAGENET, ["model.safetensors"])
    images = np.random.default_rng(0).normal(size=(2, 96, 70, 3)).astype(np.float32)
    np.save(tmp_path / "in.npy", images)
    with start_peer("tests/peers/pretrained", PYTORCH, environment="pytorch") as peer:
        peer("resnet", weights=str(weights), images=f"{tmp_path}/in.npy", out=f"{tmp_path}/out.npy")
    ours = resnet.ResNet().apply(resnet.imagenet_variables(), images)
    assert ours.max() > 0.1
    np.testing.assert_allclose(ours, np.load(tmp_path / "out.npy"), atol=1e-4)


@pytest.mark.parametrize("system", ["icgan", "sound_model"])
def test_a_judge_that_cannot_be_had_is_known_before_the_first_step(system, tmp_path):
    judge = {"judge.kind": "resnet18", "judge.weights": str(tmp_path / "no.safetensors")}
    config = load_config(f"{system}:test", judge)
    with pytest.raises(ns.UserError, match="no weights at"):
        ns.train(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.warns(ns.AudioWarning, match="small judge stands in"):
        assert tuning.fetch_judge(config.judge, is_chosen=False) == "small"
