"""The framed PCINR, the shipped `sounds`, and repairing audio with it."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from neurosynth_jax.instrument.repair import find_damage
from scipy.interpolate import CubicSpline

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.metrics import lsd_db
from neurosynth_jax.optim.inversion import conjugate_gradients
from neurosynth_jax.systems.framed import evaluate
from neurosynth_jax.systems.framed.crops import Crops, hold_out
from neurosynth_jax.systems.framed.evaluate import resynthesize
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH
from neurosynth_jax.training import journal
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.train import check
from tests.helpers import (
    ROOT,
    assert_trees_close,
    gradients,
    python,
    snr_db,
    step_on,
    strongest_hz,
    tone,
    trainer_of,
    whole_sounds,
    write,
)

pytestmark = pytest.mark.xdist_group("sounds")
FIXTURES = ROOT / "tests/fixtures"
# How fixtures/framed-1/run was made, in 10 steps.
OVERRIDES_1 = {"data.source": str(FIXTURES / "sounds"), "model.mapping_width": 1, "model.width": 2}


@pytest.fixture(scope="module")
def sounds():
    return ns.load("sounds")


def vowel(seconds=1.0, rate=16_000, harmonics=45):
    """A swelling voice with vibrato, which has more harmonics than the first layer can follow."""
    time = np.arange(round(seconds * rate)) / rate
    phase = 2 * np.pi * (171 * time + 0.5 * np.sin(2 * np.pi * 5 * time))
    audio = sum(np.sin(k * phase + k**2) / k**1.5 for k in range(1, harmonics + 1))
    return np.float32(0.3 * audio * np.exp(-(((time / seconds - 0.5) / 0.4) ** 2)))


def first_layer_alone(instrument, code):
    cycles = code["frequencies"] / instrument.settings.hz_per_cycle
    gains = code["gains"].reshape(len(cycles), instrument.settings.frames, 2, -1)
    spans = jax.jit(jax.vmap(lambda x: sine_layer(x.cycles)(x.gains)))(Sines(cycles, gains))
    return np.ravel(spans[:, :STRETCH])


def test_the_first_layer_is_a_sum_of_sines_under_splines():
    rng, time = np.random.default_rng(0), np.arange(SPAN)
    cycles, gains = np.array([0, 3, 777, 1999.0]), rng.normal(size=(9, 2, 4))
    a, b = CubicSpline(np.linspace(0, SPAN, 9), gains, bc_type="natural")(time).swapaxes(0, 1)
    phases = 2 * np.pi * np.outer(time, cycles) / STRETCH
    expected = np.sum(a * np.cos(phases) + b * np.sin(phases), axis=1)
    found = jax.jit(lambda *code: sine_layer(code[0])(code[1]))(cycles, gains)
    assert snr_db(expected, found) > 40


def test_conjugate_gradients_solve_least_squares_in_as_many_steps_as_unknowns():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(30, 5)) * [1, 2, 3, 4, 5], rng.normal(size=(2, 30))
    targets[1] = 0
    options = {"optimizer": conjugate_gradients(), "steps": 5}
    found = ns.invert(lambda x: matrix @ x, targets, jnp.zeros((2, 5)), **options).latents
    np.testing.assert_allclose(found, np.linalg.lstsq(matrix, targets.T)[0].T, atol=1e-3)


def test_the_code_is_small_survives_16_bits_and_beats_a_low_pass(sounds):
    audio = vowel() + tone(5555, amplitude=0.05)
    code = sounds.encode(audio)
    assert sum(x.size for x in code.values()) <= 4000
    snr = snr_db(audio, resynthesize(sounds, audio))
    assert snr == pytest.approx(snr_db(audio, sounds.render(code)), abs=0.1)
    assert snr > snr_db(audio, evaluate.low_pass(audio, 4000)) + 6


def test_the_trained_layers_supply_what_the_first_one_misses(sounds):
    audio = vowel()
    code = sounds.encode(audio)
    whole, alone = sounds.render(code), first_layer_alone(sounds, code)
    blank = sounds.render(code | {"timbre": 0})
    assert lsd_db(audio, whole) < min(lsd_db(audio, alone) - 2, lsd_db(audio, blank) - 0.2)
    assert snr_db(audio, whole) > snr_db(audio, alone) - 1.5


def test_stretches_join_without_a_click(sounds):
    audio = vowel(harmonics=12)
    error = sounds.render(sounds.encode(audio)) - audio
    jumps = abs(np.diff(error, 2))
    joins = np.add.outer([STRETCH, 2 * STRETCH, 3 * STRETCH], np.arange(-4, 100))
    assert jumps[joins].max() <= np.delete(jumps, joins).max()


@pytest.mark.parametrize("samples", [1, 4001, 16_001])
def test_noise_at_full_scale_and_of_any_length_comes_back_finite(sounds, samples):
    audio = np.float32(np.random.default_rng(0).choice([-1, 1], samples))
    again = sounds.render(sounds.encode(audio))
    assert len(again) == STRETCH * -(-samples // STRETCH) and np.isfinite(again).all()
    assert abs(again[samples:]).max() < 5  # Though no sample holds the units there.
    assert 0.3 < np.sqrt(np.mean(again[:samples] ** 2)) < 1.5


def test_silence_stays_silent(sounds):
    assert abs(sounds.render(sounds.encode(np.zeros(5000)))).max() < 1e-6


def test_a_morph_starts_and_ends_at_its_sounds(neurosynth, tmp_path):
    ends = [write(tmp_path / f"{hz}.wav", tone(hz, seconds=2)) for hz in (300, 1000)]
    assert neurosynth("morph", "sounds", *ends, tmp_path / "out.wav")[0] == 0
    audio = soundfile.read(tmp_path / "out.wav")[0]
    found = [strongest_hz(part, 16_000) for part in (audio[:STRETCH], audio[-STRETCH:])]
    assert found == pytest.approx([300, 1000], abs=1)


def test_a_mask_hides_samples_and_their_gap_is_filled(sounds):
    audio, mask = vowel(harmonics=6), np.ones(16_000, bool)
    mask[6000:6080] = False
    codes = [sounds.encode(np.where(mask, audio, x), mask=mask) for x in (0.9, np.nan)]
    assert_trees_close(*codes, tolerance=0)
    assert snr_db(audio[~mask], sounds.render(codes[0])[~mask]) > 10


@pytest.mark.parametrize(
    ("model", "mask", "cause"),
    [
        ("sounds", np.ones(99, bool), r"mask is bool\(99,\)"),
        ("sounds", np.arange(100), "True or False"),
        ("violin", np.ones(100, bool), "try sounds"),
    ],
)
def test_a_wrong_mask_is_refused(model, mask, cause):
    with pytest.raises(ns.UserError, match=cause):
        ns.load(model).encode(np.zeros(100), mask=mask)


def test_repair_restores_each_channel_and_changes_no_other_sample(neurosynth, tmp_path):
    clean = np.stack([vowel(rate=22_050, harmonics=6)] * 3, axis=1)
    broken, level = clean.copy(), abs(clean).max() / 2
    broken[:, 0] = clean[:, 0].clip(-level, level)
    broken[10_000:10_100, 1] = 0
    broken = soundfile.read(write(tmp_path / "in.wav", broken, 22_050))[0]
    status, out, _ = neurosynth(
        "resynth", "sounds", tmp_path / "in.wav", tmp_path / "out.wav", "--repair"
    )
    repaired, rate = soundfile.read(tmp_path / "out.wav")
    assert (status, rate) == (0, 22_050) and "100 dropped" in out
    intact = abs(broken - clean) < 1e-4
    intact[:, 0] &= abs(broken[:, 0]) < level - 1e-4
    intact[10_000:10_100, 1] = False
    np.testing.assert_array_equal(repaired[intact], broken[intact])
    for channel in (0, 1):
        before, after = (snr_db(clean[:, 0], x[:, channel]) for x in (broken, repaired))
        assert after > before + 6


@pytest.mark.parametrize(
    ("model", "flag", "cause"), [("sounds", "--reverb", "--reverb"), ("flute", "--mix=0", "sounds")]
)
def test_a_repair_that_cannot_be_done_is_refused(model, flag, cause, neurosynth, tmp_path):
    source = write(tmp_path / "in.wav", tone(220))
    status, _, err = neurosynth("resynth", model, source, tmp_path / "out.wav", "--repair", flag)
    assert status == 2 and cause in err and not (tmp_path / "out.wav").exists()


@given(st.floats(30, 3000), st.floats(0.01, 1), st.floats(0.2, 0.8))
def test_damage_is_found_in_clipped_tones_and_not_in_whole_ones(hz, amplitude, share):
    audio = np.round(32_767 * tone(hz + 0.37, rate=44_100, amplitude=amplitude)) / 32_767
    audio = np.hstack([audio[:20_000], np.zeros(9000), audio[20_000:]])  # A rest is no dropout.
    assert not np.any(find_damage(audio, sample_rate=44_100))
    level = share * amplitude
    clipped = find_damage(audio.clip(-level, level), sample_rate=44_100).clipped
    assert clipped[abs(audio) >= level].all() and not clipped[abs(audio) < 0.999 * level].any()


@given(st.integers(4, 3000), st.integers(0, 9))
def test_a_baseline_with_every_coefficient_is_exact_and_with_fewer_is_not(samples, seed):
    audio = np.random.default_rng(seed).normal(size=samples)
    for code in (evaluate.low_pass, evaluate.largest_mdct):
        assert snr_db(audio, code(audio, 12_000)) > 80 > snr_db(audio, code(audio, samples // 2))


def test_whole_instruments_are_held_out_and_labels_are_drawn_alike():
    names = [f"flute_acoustic_00{i}-06{j}-100" for i in range(5) for j in range(4)]
    clips = [Clip(name, name, "notes", "flute", 60) for name in names]
    held = hold_out(whole_sounds(clips, []), 0.2)
    assert len(held) == 4 and len({clips[row].player for row in held}) == 1
    audio = [np.ones(9000, np.float32)] * 20 + [-np.ones(100, np.float32)]
    crops = Crops(whole_sounds([*clips, Clip("a", "a", "hits")], audio), range(21))
    rng = np.random.default_rng(0)
    assert np.mean([crops.draw(rng).sum() < 0 for _ in range(200)]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("numbers", [1000, 2500, 8000])
def test_the_code_takes_nearly_all_of_its_size_and_no_more(numbers):
    config = load_config("diverse:framed", {"model.numbers_per_second": numbers})
    s = trainer_of(config, whole_sounds([Clip("a", "")], [tone(200)])).system.settings
    assert numbers - 80 < 4 * (s.units * (1 + 2 * s.frames) + s.timbre_size) <= numbers


def test_a_code_too_small_for_one_unit_and_another_variant_are_refused():
    with pytest.raises(ns.UserError, match=r"numbers_per_second is 100: use a value from 420"):
        check(load_config("diverse:framed", {"model.numbers_per_second": 100}))
    with pytest.raises(ns.UserError, match="wide"):
        load_config("diverse:framed,wide")


def test_a_version_1_code_sounds_as_it_did(sounds):
    code = dict(np.load(FIXTURES / "framed-1/code.npz"))
    assert snr_db(code.pop("audio").astype(float), sounds.render(code)) > 50


@pytest.mark.extra
def test_a_version_1_run_folder_resumes(tmp_path, capsys):
    workdir = shutil.copytree(FIXTURES / "framed-1/run", tmp_path / "run")
    config = load_config("diverse:test,framed", OVERRIDES_1 | {"train.steps": 11})
    assert train(config, workdir)["step"] == 11
    assert "Resuming from step 10" in capsys.readouterr().out


@pytest.mark.extra
def test_the_command_trains_and_scores_held_out_notes_beside_the_baselines(tmp_path):
    flags = "--config=configs/keyboard.py:test,framed", "--config.train.steps=150"
    status, out, err = python("-m", "experiments.pcinr", *flags, cwd=tmp_path)
    assert status == 0 and "Held-out sounds" in out, err
    workdir = tmp_path / "runs/keyboard-test-framed"
    results = json.loads((workdir / "results.json").read_text())
    assert results["metrics"]["lsd_db"] < results["baselines"]["untrained"]["lsd_db"] - 0.2
    assert results["metrics"]["snr_db"] > results["baselines"]["low-pass"]["snr_db"]
    assert ns.load(workdir).system == "framed" and journal.read_rows(workdir)


@pytest.mark.extra
def test_two_devices_take_the_step_of_one():
    trainer = trainer_of(load_config("diverse:test,framed"))
    given = trainer, trainer.initial_state(), vowel()[: 2 * SPAN].reshape(2, SPAN)
    one, two = (gradients(step_on(count, *given)[0]) for count in (1, 2))
    assert_trees_close(two, one, tolerance=0.02)
