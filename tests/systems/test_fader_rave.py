import dataclasses
import json
import shutil

import jax
import jax.numpy as jnp
import librosa
import numpy as np
import pytest
import scipy.stats
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax import dsp, train
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.datasets.split import Split
from neurosynth_jax.export import bundle
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.systems.fader_rave import attributes, evaluate, model
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.model import Decoder
from neurosynth_jax.systems.fader_rave.settings import Settings
from neurosynth_jax.systems.fader_rave.system import settings_of
from neurosynth_jax.training.configs import load_config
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

RATE = 48_000
on_one_worker = pytest.mark.xdist_group("percussion")


def as_recordings(sounds, labels=None):
    labels = labels or [None] * len(sounds)
    return whole_sounds([Clip(f"{i}", "", label) for i, label in enumerate(labels)], sounds)


def small_run(words="test", descriptors=None, **changes):
    config = config_of(f"fader_rave:{words}", **changes)
    sounds = [hit(hz, hiss=hz / 2000, rate=16_000) for hz in (200, 300, 450, 700)]
    return trainer_of(config, as_recordings(sounds), descriptors=descriptors)


def untrained(**changes):
    run = small_run(**changes)
    return run.instrument(run.initial_state())


def level_db(audio):
    return 20 * np.log10(np.std(audio))


def centroid_hz(audio):
    return np.median(
        librosa.feature.spectral_centroid(y=audio, sr=RATE, n_fft=min(2048, len(audio)))
    )


@pytest.fixture(scope="module")
def percussion():
    return ns.load("percussion")


@on_one_worker
def test_percussion_replays_a_hit_and_its_knobs_act_alone(percussion):
    controls = percussion.encode(hit())
    plain = percussion.render(controls, seconds=0.4)
    assert snr_db(hit(), plain) > 5  # The ring keeps its phase.
    for shift in (-6, 6):
        moved = percussion.render(
            controls | {"loudness": np.maximum(controls["loudness"] + shift, -120)}
        )
        assert level_db(moved[: len(plain)]) - level_db(plain) == pytest.approx(shift, abs=2)
    darker = percussion.render(controls | {"centroid": controls["centroid"] / 2}, seconds=0.4)
    assert centroid_hz(darker) / centroid_hz(plain) == pytest.approx(0.5, abs=0.15)
    assert level_db(darker) == pytest.approx(level_db(plain), abs=3)


@on_one_worker
def test_the_knobs_alone_make_sound_that_the_seed_chooses(percussion):
    first, again, other = (percussion.render({"loudness": -25}, seed=seed) for seed in (0, 0, 1))
    assert level_db(first) == pytest.approx(-25, abs=3) and np.array_equal(first, again)
    assert snr_db(first, other) < 0
    assert snr_db(first, percussion.render({"loudness": -25, "timbre": 1e-6})) < 20


@on_one_worker
def test_zeros_and_a_gap_come_out_silent_and_the_windows_leave_no_seam(percussion):
    assert not percussion.render(percussion.encode(np.zeros(3000))).any()
    sound = np.concatenate([hit(), np.zeros(RATE // 2, np.float32), hit()])
    controls = percussion.encode(sound)
    replayed = percussion.render(controls, seconds=len(sound) / RATE)
    assert not replayed[24_000:39_000].any() and level_db(replayed[43_200:]) > -30
    later = percussion.encode(np.pad(sound, (21 * percussion.hop, 0)))
    assert_trees_close({k: v[21:] for k, v in later.items()}, controls, tolerance=1e-4)


@on_one_worker
@pytest.mark.parametrize("frames", [5, 16])
def test_a_stream_equals_the_render_after_its_latency(percussion, frames):
    loudness, stream = np.repeat([-40, -15.0], 160), percussion.stream(seed=3)
    blocks = [stream.process({"loudness": x}) for x in loudness.reshape(-1, frames)]
    offline = percussion.render({"loudness": loudness}, seed=3)
    assert snr_db(offline[: -stream.latency], np.concatenate(blocks)[stream.latency :]) > 80


@on_one_worker
def test_resynth_follows_another_sound_and_keeps_the_channels(neurosynth, tmp_path):
    mono = hit(rate=44_100)
    write(tmp_path / "mono.wav", mono, 44_100, subtype="FLOAT")
    write(tmp_path / "stereo.wav", np.stack([1.5 * mono, 0.5 * mono], 1), 44_100, subtype="FLOAT")
    guide = write(tmp_path / "guide.wav", hit(900, hiss=0.5, seconds=0.3)[::-1], RATE)

    def result(source, *options):
        status, _, err = neurosynth(
            "resynth", "percussion", tmp_path / source, tmp_path / "o.wav", *options
        )
        assert status == 0, err
        return soundfile.read(tmp_path / "o.wav", dtype="float32")[0]

    plain, followed = result("mono.wav"), result("mono.wav", "--follow", guide)
    assert len(plain) == len(followed) == 19_200
    assert result("stereo.wav").std(axis=0) / plain.std() == pytest.approx([1.5, 0.5], rel=0.1)
    rising = librosa.feature.rms(y=followed[:12_000], center=False)[0]
    assert (
        scipy.stats.spearmanr(rising, range(len(rising)))[0] > 0.9 and not followed[17_000:].any()
    )
    only = result("mono.wav", "--follow", guide, "--only", "centroid")
    assert level_db(only[:4000]) > level_db(only[8000:12_000]) + 6
    assert centroid_hz(only) > 1.2 * centroid_hz(plain)


@pytest.fixture(scope="module")
def drums():
    return ns.load("drums")


@pytest.mark.xdist_group("drums")
@given(st.lists(st.integers(1, 4000), min_size=1, max_size=6))
def test_live_encoding_equals_encode_after_its_latency_whatever_the_blocks(drums, sizes):
    sound, stream = np.tile(hit(seconds=0.15), 2), drums.encode_stream()
    cuts = np.cumsum(sizes)
    parts = [stream.process(x) for x in np.split(sound, cuts[cuts < len(sound)])]
    live = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    late, frames = stream.latency // drums.hop, len(sound) // drums.hop
    assert {len(curve) for curve in live.values()} == {frames}
    offline = {name: curve[: frames - late] for name, curve in drums.encode(sound).items()}
    assert_trees_close({k: x[late:] for k, x in live.items()}, offline, tolerance=1e-4)


@pytest.mark.xdist_group("drums")
def test_a_hit_comes_through_live_as_late_as_is_declared(drums, percussion):
    encoder, decoder, sound = drums.encode_stream(), drums.stream(), np.pad(hit(), (2048, 0))
    blocks = sound.reshape(-1, drums.hop)
    out = np.concatenate([decoder.process(encoder.process(block)) for block in blocks])
    lag = encoder.latency + decoder.latency
    assert snr_db(sound[:-lag], out[lag:]) > 5
    assert (lag + drums.hop) / RATE <= 0.025  # A block must also arrive before it is encoded.
    with pytest.raises(ns.UserError, match=r"block by block.*try drums"):
        percussion.encode_stream()


@pytest.mark.parametrize("rate", [16_000, 22_050, 32_000, 44_100, 48_000])
@pytest.mark.parametrize("preset", ["quick", "cpu"])
def test_a_laptop_preset_lags_by_25_ms_at_most(preset, rate):
    config = load_config(f"fader_rave:{preset}", {"data.sample_rate": rate})
    instrument = FaderRaveInstrument(settings := settings_of(config), {})
    assert settings.causal_encoder
    assert (settings.lookahead * settings.hop + instrument.latency) / rate <= 0.025


@pytest.mark.xdist_group("drums")
def test_a_knob_that_is_not_set_follows_those_that_are(drums, percussion):
    own = drums.encode(hit())
    brighter = {"centroid": drums.controls["centroid"].limit(3 * own["centroid"])}
    moved = drums.couple(own, brighter)
    assert np.mean(moved["sharpness"] - own["sharpness"]) > 5
    assert np.mean(moved["boominess"] - own["boominess"]) < -2
    np.testing.assert_array_equal(moved["loudness"], own["loudness"])
    assert_trees_close(drums.couple(own, {"centroid": own["centroid"]}), own, tolerance=1e-4)
    held = drums.couple(own, brighter | {"sharpness": own["sharpness"]})
    np.testing.assert_array_equal(held["sharpness"], own["sharpness"])

    spelled_out = drums.couple({}, {"centroid": 9000})
    np.testing.assert_array_equal(
        drums.render({"centroid": 9000}, seconds=0.1), drums.render(spelled_out, seconds=0.1)
    )
    for instrument, follows in ((drums, True), (percussion, False)):
        edited = Edits(instrument, {"centroid": np.float32([9000])}, {}, {}).apply({}, seconds=1)
        assert (edited["sharpness"][0] != instrument.controls["sharpness"].default) == follows


def test_following_bridges_the_other_sound_s_silences(percussion):
    other = {
        "loudness": np.array([-20, -120, -20, -120.0]),
        "centroid": np.array([1, 12, 3, 12]) * 1e3,
    }
    found = (
        Edits(percussion, {}, {}, {}).following(other).apply({}, seconds=5 / percussion.frame_rate)
    )
    assert found["centroid"] == pytest.approx([1000, 2000, 3000, 3000, 3000])


def test_a_changed_label_makes_other_data(tmp_path):
    write(tmp_path / "a.wav", hit())
    config, found = load_config("fader_rave", {"data.source": str(tmp_path)}), set()
    for label in ("low", "high"):
        (tmp_path / "labels.csv").write_text(f"file,label\na,{label}\n")
        found.add(load_sounds(config.data, soundfont="hits").fingerprint)
    assert len(found) == 2


@on_one_worker
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--only", "centroid"], "add --follow"),
        (["--follow", "a.wav", "--only", "timbre"], "unknown curve to follow"),
        (["--follow", "a.wav", "--only", "centroid", "--set", "centroid=900"], "set and followed"),
        (["--follow", "out.wav"], "also an input"),
    ],
)
def test_a_mistake_in_following_is_named(neurosynth, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    for name in ("a.wav", "out.wav"):
        write(tmp_path / name, hit(), RATE)
    status, _, err = neurosynth("resynth", "percussion", "a.wav", "out.wav", *options)
    assert status == 2 and cause in err


@pytest.mark.extra
@pytest.mark.parametrize("causal", [True, False])
def test_rendering_in_blocks_equals_decoding_at_once_as_training_does(causal):
    instrument = untrained(model__causal=causal)
    settings, weights, rng = instrument.settings, instrument.weights, np.random.default_rng(0)
    frames = 2 * instrument.block_frames + 20
    controls = {
        n: np.full(frames, c.default) for n, c in instrument.controls.items() if not c.shape
    }
    controls |= {"timbre": rng.normal(size=(frames, 4)), "loudness": rng.uniform(-30, -10, frames)}

    @jax.jit
    def at_once(given):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(frames))
        white = jax.vmap(lambda k: jax.random.uniform(k, (instrument.noise_size,), minval=-1))(keys)
        knobs = attributes.decoder_inputs(settings, weights["statistics"], given, given["timbre"])
        inputs = jnp.concatenate([given["timbre"], knobs], axis=2)
        bands = Decoder(settings).apply(
            {"params": weights["decoder"]}, inputs, white[None, :, : settings.hop]
        )
        before = np.full((1, 1), -120.0)
        return dsp.pqmf_synthesis(model.with_gain(settings, bands, given["loudness"], before))

    whole = at_once({name: x[None] for name, x in controls.items()})[0, causal * settings.hop :]
    inner = slice(200 * causal, (frames - 14) * settings.hop)
    assert snr_db(whole[inner], instrument.render(controls)[inner]) > 80
    assert ("stream" in instrument.abilities) == causal
    assert set(bundle.export(instrument, "a")) == {"a.onnx", "a.encoder.onnx", "a.json"}


def test_the_paper_s_networks_have_the_paper_s_sizes():
    millions = {
        k: n / 1e6 for k, n in sizes(small_run("paper").system.init(None)["params"]).items()
    }
    expected = {"encoder": 4.83, "decoder": 12.8, "fader": 0.38, "discriminator": 16.9}
    assert {name: millions[name] for name in expected} == pytest.approx(
        expected, rel=0.005, abs=0.005
    )


def test_classes_are_equally_full_of_sounding_frames():
    rng = np.random.default_rng(0)
    curves = {"loudness": np.r_[rng.uniform(-50, -10, 1600), np.full(900, -120)]}
    curves["centroid"] = np.r_[rng.lognormal(7, 1, 1600), np.zeros(900)]
    statistics = attributes.summarize(curves)
    found = attributes.classes(Settings(attributes=("centroid",)), statistics, curves)
    sounding = np.asarray(attributes.is_sounding(statistics, curves["loudness"]))
    assert np.bincount(found[sounding, 0]).tolist() == [100] * 16


@given(st.lists(st.integers(1, 30), min_size=1, max_size=8))
def test_a_split_shares_out_every_sound_once_and_keeps_each_class_in_training(sizes):
    labels = [f"{label}" for label, size in enumerate(sizes) for _ in range(size)]
    split = Split.of(
        as_recordings([np.ones(3)] * len(labels), labels),
        load_config("fader_rave").split,
        longest=9,
    )
    names = [piece.name for piece in (*split.train, *split.validation, *split.test)]
    assert sorted(map(int, names)) == list(range(len(labels)))
    assert {piece.label for piece in split.train} == set(labels)
    assert min(sizes) < 8 or len(split.test) == len(split.validation) == round(len(labels) / 10)


def test_one_long_recording_is_cut_up_and_loses_only_its_silence():
    audio = np.r_[np.arange(1, 101) / 100, np.zeros(10)]
    split = Split.of(as_recordings([audio]), load_config("fader_rave").split, longest=10)
    assert len(split.train) == 10 and not split.validation and not split.test
    np.testing.assert_array_equal(np.hstack([piece.audio for piece in split.train]), audio[:100])


@given(
    st.lists(st.integers(1, 4), min_size=20, max_size=40), st.sampled_from(["cut", "esc", "note"])
)
def test_what_comes_from_one_recording_or_instrument_stays_on_one_side(sizes, kind):
    clips, sounds = [], []
    for number, size in enumerate(sizes, 1):
        clips += {
            "cut": [Clip(f"take{number}", "")],
            "esc": [Clip(f"3-{number}-{letter}", "") for letter in "ABCD"[:size]],
            "note": [
                Clip(f"reed_acoustic_{number}-06{n}-100", "", pitch=60 + n) for n in range(size)
            ],
        }[kind]
        sounds += [np.full(5 * size, number)] if kind == "cut" else [np.full(5, number)] * size
    split = Split.of(whole_sounds(clips, sounds), load_config("fader_rave").split, longest=5)
    sides = [{piece.audio[0] for piece in x} for x in (split.train, split.validation, split.test)]
    assert sum(map(len, sides)) == len(sizes)
    assert abs(len(split.test) - sum(sizes) / 10) <= 2.5


def test_the_built_in_hits_are_labelled_drums():
    hits = load_sounds(load_config("fader_rave:test").data, soundfont="hits")
    bright = {c.label: centroid_hz(x) for c, x in zip(hits.clips, hits.audio, strict=True)}
    assert len(bright) == 8 and bright["hi-hat"] > 3 * bright["kick"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model__attributes": "loudness,flatness"}, "flatness is none of"),
        ({"model__attributes": "timbre"}, "cannot be named"),
        ({"model__attributes": "centroid,centroid"}, "twice"),
        ({"model__ratios": "3,4"}, "2, 4 and 8"),
        ({"model__window": 1000}, "multiple of 512"),
        ({"loss__beta_warmup": "5"}, "first step and its last"),
        ({"loss__confusion": "unifrom"}, "did you mean uniform"),
        ({"loss__band_sizes": "512,6"}, "multiples of 4"),
        ({"split__test": 0.9}, "split.test"),
        ({"words": "rave,fader"}, "exclude each other"),
    ],
)
def test_a_bad_config_is_named(changes, cause):
    with pytest.raises(ns.UserError, match=cause):
        small_run(**changes)


def crossings(frames, sample_rate):
    return np.mean(np.diff(np.sign(np.asarray(frames))) != 0, axis=1) * sample_rate / 2


def crest(frames, sample_rate):
    return jnp.abs(frames).max(axis=1) / frames.std(axis=1)  # NaN on silence.


@pytest.mark.extra
def test_descriptors_of_one_s_own_train_and_are_needed_again_only_to_encode(tmp_path):
    own = {"crossings": crossings, "crest": crest}
    changes = {"model.attributes": "crossings,crest", "train.steps": 3, "data.count": 8}
    assert set(
        train(load_config("fader_rave:test", changes), tmp_path, descriptors=own)["control"]
    ) > set(own)
    bare = ns.load(tmp_path)
    assert list(bare.controls) == ["timbre", "crossings", "crest"] and bare.render().std() > 0
    with pytest.raises(ns.UserError, match=r"load\(…, descriptors=\{'crossings'"):
        bare.encode(tone(300))
    found = ns.load(tmp_path, descriptors=own).encode(np.pad(tone(1000), (0, 8000)))
    assert (
        found["crossings"][20] == pytest.approx(1000, rel=0.15)
        and np.isfinite(found["crest"]).all()
    )
    with pytest.raises(ns.UserError, match="unknown attribute 'crst'"):
        ns.load(tmp_path, descriptors={"crst": crest})
    with pytest.raises(ns.UserError, match="takes no descriptors"):
        ns.load("violin", descriptors=own)


def test_the_measure_of_control_tells_a_knob_that_works_from_one_that_does_not():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Hiss(FaderRaveInstrument):
        def step(self, state, controls, noise):
            return state, (
                10 ** (controls["loudness"][:, None] / 20) * noise[:, : self.hop]
            ).ravel()

    plain = untrained(model__attributes="loudness,centroid")
    hiss, found = Hiss(plain.settings, plain.weights), {}
    sounds = [hit(hz, hiss=0, rate=16_000, seconds=0.8) for hz in (200, 300)]
    for name in ("loudness", "centroid"):
        swaps = evaluate.draw_swaps(hiss, sounds, lambda _, name=name: [name])
        found[name] = evaluate.control(hiss, swaps, evaluate.own_measure(hiss))
    assert (
        found["loudness"]["spearman"] > 0.9 and abs(found["loudness"]["spearman_unchanged"]) < 0.2
    )
    assert found["centroid"]["spearman"] == found["centroid"]["spearman_unchanged"]


def test_the_command_trains_both_stages_on_an_untidy_folder(tmp_path):
    data = tmp_path / "my sounds"
    for number, (seconds, rate, suffix) in enumerate(
        [(0.01, 16_000, "wav"), (1, 44_100, "mp3"), (6, 8000, "aiff"), *[(0.4, 22_050, "flac")] * 5]
    ):
        write(
            data / f"{number % 2}/{number}.{suffix}",
            hit(200 + 40 * number, seconds=seconds, rate=rate),
            rate,
        )
    write(data / ".hidden/a.wav", hit())
    (data / "empty.wav").touch()
    (data / "notes.txt").write_text("Drums")
    options = [f"--data={data}", "--config.data.sample_rate=22050", "--workdir=My Drive/run"]
    status, out, err = python(
        "-m", "experiments.fader_rave", "--config=fader_rave.py:test", *options, cwd=tmp_path
    )
    assert status == 0, err
    assert all(
        text in out for text in ("skipped empty.wav", "skipped notes.txt", "1 shorter", "all 8")
    )
    workdir = tmp_path / "My Drive/run"
    results = json.loads((workdir / "results.json").read_text())
    assert (
        results["metrics"]["multi_stft"] < results["baselines"]["white noise as loud"]["multi_stft"]
    )
    assert results["control"]["loudness"]["spearman"] > 0.8 and results["cycle"]["mel_l1"] > 0
    assert '"stage": "adversarial"' in (workdir / "metrics.jsonl").read_text()
    assert "Cycle consistency" in (workdir / "report.html").read_text(encoding="utf-8")
    assert ns.load(shutil.move(workdir / "model.safetensors", tmp_path / "m")).sample_rate == 22_050


@pytest.mark.extra
@pytest.mark.slow
def test_it_resumes_in_either_stage(tmp_path):
    write(tmp_path / "one.wav", hit(rate=16_000))  # Fewer sounds than the batch.

    def weights(name, steps):
        changes = {"train.representation_steps": 4, "train.steps": steps}
        changes |= {"data.source": str(tmp_path / "one.wav")}
        train(load_config("fader_rave:test,rave", changes), tmp_path / name)
        return jax.device_get(ns.load(tmp_path / name).weights)

    _, first, _, last = (weights("broken", steps) for steps in (2, 4, 6, 8))
    assert_trees_close(last, weights("whole", 8), tolerance=0)
    assert_trees_close(last["batch_stats"], first["batch_stats"], tolerance=0)
    assert not np.array_equal(*(x["decoder"]["wave"]["kernel"] for x in (first, last)))


@pytest.mark.extra
@pytest.mark.parametrize("stage", [0, 1])
def test_four_devices_step_as_one_does_batch_statistics_included(stage):
    warm = {f"loss__{name}_warmup": (0, 0) for name in ("beta", "fader", "swap")}
    run = small_run(optimizer__clip_norm=0.0, **warm)
    # With seed 0, rounding alone changes one unit's gradient by 8% on some processors.
    batch = run.system.batch(0, slice(None))
    run.system.config.seed, batch["audio"][0] = 1, 0
    start = run.initial_state()

    def outcome(count):
        state, metrics = step_on(count, run, start, batch, stage=stage)
        same = jax.tree.map(np.array_equal, state["params"]["encoder"], start["params"]["encoder"])
        assert jax.tree.all(same) == (stage == 1)
        kernels = [x for x in jax.tree.leaves(gradients(state)) if x.ndim > 1 and len(x) > 1]
        return kernels, state["batch_stats"], metrics

    one = outcome(1)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(one))
    assert_trees_close(outcome(4), one, tolerance=0.01)


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.usefixtures("every_platform")
def test_the_paper_s_preset_steps_in_both_stages_and_lowers_for_accelerators():
    run = small_run("paper", train__representation_steps=1, train__steps=2, train__batch_size=2)
    first, second = (jax.device_get(metrics) for *_, metrics in run.steps())
    assert "fader" in first and "discriminator" in second and "swap" not in first
    assert np.isfinite(jax.tree.leaves((first, second))).all() and run.system.settings == Settings()
    for stage in (0, 1):
        assert all("convolution" in lowered_for(x, run, stage=stage) for x in ("tpu", "cuda"))


@pytest.mark.extra
@pytest.mark.slow
def test_after_half_an_hour_a_stream_has_its_first_spectrum(percussion):
    blocks = percussion.render_blocks({"loudness": -20}, seconds=1800)
    kept = [block for index, block in enumerate(blocks) if 1 <= index < 11 or 2620 <= index < 2630]
    first, last = (
        librosa.feature.melspectrogram(y=np.concatenate(x), sr=RATE, n_mels=16).mean(axis=1)
        for x in (kept[:10], kept[10:])
    )
    assert np.abs(10 * np.log10(first / last)).max() < 3
