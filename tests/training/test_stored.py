"""What a release stored must open in every later one. Never regenerate these fixtures."""

import shutil

import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.training.configs import load_config
from tests.helpers import ROOT, hit, snr_db, tone

RUN_1 = ROOT / "tests/fixtures/run-1"
VECTORS = ("timbre", "tuning", "phase")
# How that run was made, from two tones.
OVERRIDES_1 = {
    "unseen_notes": 0,
    "data.source": str(ROOT / "tests/fixtures/sounds"),
    "data.sample_rate": 4000,
    "data.seconds": 0.05,
    "model.layers": 2,
    "model.width": 8,
    "model.latent_size": 4,
    "model.mapping_layers": 1,
    "model.mapping_width": 4,
}


def test_a_version_1_model_file_sounds_as_it_did():
    instrument = ns.load(RUN_1 / "model.safetensors")
    assert sorted(instrument.presets) == ["a", "b"]
    for name, controls in instrument.presets.items():
        expected = soundfile.read(RUN_1 / f"audio/reconstruction/{name}.wav")[0]
        assert snr_db(expected, instrument.render(controls, seconds=0.05)) > 50


@pytest.mark.parametrize("system", ["tone_transfer", "harmonic"])
def test_the_other_systems_version_1_files_sound_as_they_did(system):
    stem = ROOT / "tests/fixtures/models-1" / system
    instrument = ns.load(stem.with_suffix(".safetensors"))
    controls = instrument.presets.get("a", {}) | {"pitch": [60, 62]}
    if "timbre" in controls:  # So that the meaning of each number is pinned.
        controls |= {k: 0.3 * np.sin(np.arange(instrument.controls[k].shape[0])) for k in VECTORS}
    expected = soundfile.read(stem.with_suffix(".wav"))[0]
    assert snr_db(expected, instrument.render(controls, seconds=0.05)) > 50


def test_a_version_1_fader_rave_encodes_and_sounds_as_it_did():
    stem = ROOT / "tests/fixtures/models-1/fader_rave"
    instrument = ns.load(stem.with_suffix(".safetensors"))
    controls = instrument.encode(tone(300, seconds=0.1))
    controls["timbre"][:, 0] = 0  # For the prior.
    expected = soundfile.read(stem.with_suffix(".wav"))[0]
    assert snr_db(expected, instrument.render(controls, seconds=0.1)) > 50


def test_a_version_1_icgan_encodes_improvises_and_sounds_as_it_did():
    stem = ROOT / "tests/fixtures/models-1/icgan"
    voice = ns.load(stem.with_suffix(".safetensors")).with_vocoder("griffin-lim")
    given = voice.encode(hit(rate=16_000, seconds=0.05)), {}
    found = np.concatenate([voice.render(controls, seconds=0.05) for controls in given])
    assert snr_db(soundfile.read(stem.with_suffix(".wav"))[0], found) > 50


def test_a_version_1_sound_model_sounds_as_it_did():
    stem = ROOT / "tests/fixtures/models-1/sound_model"
    found = ns.load(stem.with_suffix(".safetensors")).render({"x": 0.2, "y": 0.7}, seconds=0.05)
    assert snr_db(soundfile.read(stem.with_suffix(".wav"))[0], found) > 40


@pytest.mark.filterwarnings("ignore:the error stayed")
def test_a_version_1_run_folder_resumes(tmp_path, capsys):
    workdir = shutil.copytree(RUN_1, tmp_path / "run")
    assert (
        train(load_config("diverse:test", OVERRIDES_1 | {"train.steps": 61}), workdir)["step"] == 61
    )
    assert "Resuming from step 60" in capsys.readouterr().out
    before, after = (ns.load(folder).render() for folder in (RUN_1, workdir))
    assert snr_db(before, after) > 30
