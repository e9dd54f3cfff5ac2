"""Reading a config, stretching its schedule, and keeping it for a run that is resumed."""

import json
import pickle
import shutil

import pytest

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.training import run_folder
from neurosynth_jax.training.configs import load_config
from tests.helpers import ROOT, python, tone_overrides

pytestmark = pytest.mark.filterwarnings("ignore:the error stayed")


def test_print_config_shows_the_resolved_values_and_touches_nothing(tmp_path):
    flags = "--config=diverse:cpu,wide", "--data=nowhere", "--config.train.steps=20000"
    status, out, _ = python("-m", "experiments.pcinr", *flags, "--print_config", cwd=tmp_path)
    assert status == 0 and not list(tmp_path.iterdir())
    assert {"model.width = 380", "optimizer.decay_steps = 20000"} < set(out.splitlines())


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("keyboard", "optimizer.decay_steps"),
        ("harmonic", "optimizer.decay_steps"),
        ("fader_rave", "train.representation_steps"),
        ("icgan", "optimizer.decay_steps"),
        ("sound_model", "gru_training.decay_steps"),
    ],
)
def test_raising_the_steps_stretches_a_schedule_that_was_not_set(name, key, tmp_path):
    plain = load_config(name)
    longer, planned = {"train.steps": 3 * plain.train.steps}, plain[key]
    assert run_folder.resolve(load_config(name, longer), tmp_path)[key] == 3 * planned
    assert load_config(name, longer | {key: planned})[key] == planned
    assert load_config(name, {"train.steps": 5})[key] == planned
    assert pickle.loads(pickle.dumps(plain)).to_dict() == plain.to_dict()
    plain.train.steps *= 2
    assert run_folder.resolve(plain, tmp_path)[key] == 2 * planned


@pytest.mark.filterwarnings("ignore:.*goes on with the values")
def test_a_run_keeps_its_schedule_and_its_preset_but_refuses_a_user_s_change(tones, tmp_path):
    def go_on(**changes):
        overrides = {
            k: v for k, v in tone_overrides(tones).items() if k.startswith(("data.", "unseen"))
        }
        train(load_config(f"{file}:test", overrides | changes), tmp_path / "run")
        return json.loads((tmp_path / "run/config.json").read_text())["config"]

    file = shutil.copy(ROOT / "configs/diverse.py", tmp_path / "mine.py")
    go_on(seed=1)
    assert go_on(seed=1, **{"train.steps": 62})["optimizer"]["decay_steps"] == 60
    file.write_text(file.read_text().replace('"model.width": 32', '"model.width": 24'))
    with pytest.warns(ns.AudioWarning, match=r"began with \(model\.width=32\)"):
        assert go_on(seed=1, **{"train.steps": 63})["model"]["width"] == 32
    for changes, cause in (({"seed": 1, "model.width": 24}, "width was 32"), ({}, "seed was 1")):
        with pytest.raises(ns.UserError, match=cause):
            go_on(**changes)
