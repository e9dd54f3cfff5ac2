"""The framed PCINR, and the shipped `sounds`."""

import json
import shutil

import jax
import jax.numpy as jnp
import librosa
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.datasets.source import Clip
from neurosynth_jax.evaluation.baselines import largest_mdct, low_pass
from neurosynth_jax.instrument.editing import morph
from neurosynth_jax.metrics import lsd_db
from neurosynth_jax.optim.inversion import conjugate_gradients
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
    hum,
    python,
    snr_db,
    step_on,
    strongest_hz,
    tone,
    trainer_of,
    vowel,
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
    assert snr > snr_db(audio, low_pass(audio, 4000)) + 6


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


def test_a_morph_fades_between_far_tones_and_glides_between_near_ones(sounds):
    def middle(*ends_hz):
        ends = (sounds.encode(tone(hz, seconds=1.25)) for hz in ends_hz)
        audio = sounds.render(morph(sounds, *ends, seconds=1.25))[2 * STRETCH : 3 * STRETCH]
        powers = abs(np.fft.rfft(audio * np.hanning(STRETCH))) ** 2
        return lambda hz: powers[hz // 4 - 2 : hz // 4 + 3].sum() / powers.sum()

    share = middle(300, 1000)
    assert min(share(300), share(1000)) > 0.4
    assert middle(1000, 1040)(1020) > 0.8


@pytest.mark.parametrize(
    ("rate", "stretch", "transpose"), [(16_000, 2, 0), (48_000, 2, 0), (48_000, 0.6, -7)]
)
def test_length_and_pitch_move_apart(rate, stretch, transpose, sounds):
    model, hz = sounds.for_rate(rate), 443.3  # Between the frequencies that a unit can have.
    code = model.encode(hum(hz, -20, rate, rate=rate))
    audio = model.render(code, stretch=stretch, transpose=transpose)
    assert len(audio) == round(stretch * rate)
    found = librosa.yin(audio, fmin=100, fmax=1000, sr=rate, frame_length=rate // 8)[3:-3]
    assert abs(1200 * np.log2(found / hz) - 100 * transpose).max() < 5
    assert 20 * np.log10(audio.std()) == pytest.approx(-20, abs=0.5)


def test_a_higher_rate_samples_the_same_sound(sounds):
    code = sounds.encode(vowel())
    assert snr_db(sounds.render(code), sounds.render(code, sample_rate=48_000)[::3]) > 40


def test_a_quiet_stretch_gives_its_numbers_to_a_hard_one(sounds):
    model, noise = sounds.for_rate(48_000), np.random.default_rng(0).normal(0, 0.1, STRETCH)
    code = model.encode(np.hstack([noise, tone(300, seconds=0.25, rate=48_000, amplitude=0.01)]))
    used = code["gains"].reshape(4, 18, -1).any(axis=1).sum(axis=1)
    assert used[0] == model.settings.most_units and 0 < used[2:].max() < used.mean()
    assert sum(np.count_nonzero(x) for x in code.values()) <= 4 * STRETCH / 4


@pytest.mark.parametrize("rate", [8000, 44_100, 96_000])
def test_resynth_keeps_the_rate_the_channels_and_the_treble(rate, neurosynth, tmp_path):
    both = np.stack([tone(x * rate, seconds=0.3, rate=rate) for x in (0.01, 0.15)], axis=1)
    source = write(tmp_path / "in.wav", both, rate)
    assert neurosynth("resynth", "sounds", source, tmp_path / "out.wav")[0] == 0
    again, found = soundfile.read(tmp_path / "out.wav")
    assert (found, again.shape) == (rate, both.shape) and snr_db(both, again) > 25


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
    ],
)
def test_a_wrong_mask_is_refused(model, mask, cause):
    with pytest.raises(ns.UserError, match=cause):
        ns.load(model).encode(np.zeros(100), mask=mask)


@given(st.integers(4, 3000), st.integers(0, 9))
def test_a_baseline_with_every_coefficient_is_exact_and_with_fewer_is_not(samples, seed):
    audio = np.random.default_rng(seed).normal(size=samples)
    for code in (low_pass, largest_mdct):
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
def test_the_full_band_variant_learns():
    sounds = whole_sounds([Clip("a", "")], [vowel(rate=48_000)], 48_000)
    trainer = trainer_of(load_config("diverse:test,framed,full_band"), sounds)
    batch = sounds.audio[0][20_000:][: 2 * SPAN].reshape(2, SPAN)
    trained = step_on(1, trainer, trainer.initial_state(), batch, steps=24)[0]
    before, after = (step_on(1, trainer, x, batch)[1] for x in (trainer.initial_state(), trained))
    assert after["loss"] < before["loss"]  # Under the same random keys.


@pytest.mark.extra
def test_two_devices_take_the_step_of_one():
    trainer = trainer_of(load_config("diverse:test,framed"))
    given = trainer, trainer.initial_state(), vowel()[: 2 * SPAN].reshape(2, SPAN)
    one, two = (gradients(step_on(count, *given)[0]) for count in (1, 2))
    assert_trees_close(two, one, tolerance=0.02)
