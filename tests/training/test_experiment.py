"""The experiment as a user runs it, and the run folder that it leaves."""

import json
import re
import shutil
import signal
import time
import warnings
from unittest import mock

import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.training import run_folder
from neurosynth_jax.training.configs import load_config
from tests import helpers
from tests.helpers import python, start_python, tone, tone_config, write

pytestmark = pytest.mark.filterwarnings("ignore:the error stayed")


def test_the_main_command_fills_a_run_folder_from_an_empty_one(tmp_path):
    status, out, err = python(
        "-m", "experiments.pcinr", "--config=configs/diverse.py:test", cwd=tmp_path
    )
    assert status == 0, err
    for said in (
        "preset test",
        ":paper",
        "built-in notes",
        "Devices: 1",
        "Expected time",
        "using 4 of",
        "diverse.py:framed",
    ):
        assert said in out
    assert "NSynth" not in out
    workdir = tmp_path / "runs/diverse-test"
    assert {path.name for path in workdir.glob("[!.]*")} == {
        "audio", "checkpoints", "config.json", "metrics.jsonl", "model.safetensors",
        "report.html", "results.json", "tensorboard",
    }  # fmt: skip
    folders = ("original", "reconstruction", "unseen/original", "unseen/sounds", "unseen/network")
    names = [{path.name for path in (workdir / "audio" / x).iterdir()} for x in folders]
    assert len(names[0]) == 4 and names[0] == names[1]
    assert len(names[2] - names[0]) == 4 and names[2] == names[3] == names[4]
    unseen = json.loads((workdir / "results.json").read_text())["unseen"]
    assert unseen["sounds"]["snr_db"] > 25 > unseen["network"]["snr_db"] > 3
    assert "Inverting unseen notes" in (workdir / "report.html").read_text()
    assert "jax" in json.loads((workdir / "config.json").read_text())["versions"]


@pytest.mark.extra
def test_a_run_killed_with_sigkill_resumes_to_the_same_model(tmp_path, tones):
    overrides = helpers.tone_overrides(tones, train__steps=300, train__preview_every=100)
    flags = [f"--config.{key}={value}" for key, value in overrides.items()]
    command = ["-m", "experiments.pcinr", *flags, "--config=configs/diverse.py:test"]
    broken = tmp_path / "My Drive/Colab Notebooks/run"
    relative = f"--workdir={broken.relative_to(tmp_path)}"
    process = start_python(*command, relative, "--config.train.checkpoint_seconds=0", cwd=tmp_path)
    while process.poll() is None and not (broken / "checkpoints/12").exists():
        time.sleep(0.01)
    process.kill()
    process.communicate()
    assert process.returncode == -signal.SIGKILL

    status, out, err = python(*command, relative, cwd=tmp_path)
    assert status == 0, err
    assert 12 <= int(re.search(r"Resuming from step (\d+)", out)[1]) < 300
    assert python(*command, "--workdir=unbroken", cwd=tmp_path)[0] == 0
    for name in (
        "metrics.jsonl",
        "results.json",
        "audio/reconstruction/low.wav",
        "model.safetensors",
    ):
        assert (broken / name).read_bytes() == (tmp_path / "unbroken" / name).read_bytes(), name


def test_more_steps_continue_a_finished_run_whose_data_has_moved(run, tones, tmp_path, capsys):
    workdir, moved = (
        shutil.copytree(run, tmp_path / "run"),
        shutil.copytree(tones, tmp_path / "data"),
    )
    assert train(tone_config(moved, train__steps=610), workdir)["step"] == 610
    assert "Resuming from step 600" in capsys.readouterr().out
    with pytest.raises(ns.UserError, match="step 610, beyond the 600"):
        train(tone_config(moved), workdir)
    overrides = helpers.tone_overrides(moved)
    del overrides["train.steps"]
    assert train(load_config("diverse:test", overrides), workdir)["step"] == 610
    assert ns.load(workdir).about["training"]["step"] == 610


def test_another_model_or_other_data_is_refused_by_name(run, tones, tmp_path):
    workdir, data = (
        shutil.copytree(run, tmp_path / "run"),
        shutil.copytree(tones, tmp_path / "data"),
    )
    with pytest.raises(ns.UserError, match=r"model\.width was 32 and is now 8"):
        train(tone_config(tones, model__width=8), workdir)
    write(data / "low.wav", tone(100))
    with pytest.raises(ns.UserError, match="other audio"):
        train(tone_config(data), workdir)
    (data / "low.wav").rename(data / "lower.wav")
    with pytest.raises(ns.UserError, match="no longer has low, the data now has lower"):
        train(tone_config(data), workdir)
    assert (workdir / "config.json").read_bytes() == (run / "config.json").read_bytes()


@pytest.mark.parametrize("name", ["config.json", "report.html"])
def test_a_folder_of_the_user_s_own_files_is_not_taken_over(tones, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ns.UserError, match="another --workdir"):
        train(tone_config(tones), tmp_path)
    assert (tmp_path / name).read_text() == "{}"


def test_a_second_run_in_one_folder_is_refused(tones, tmp_path):
    with (
        run_folder.claim(
            tmp_path, "pcinr", tone_config(tones), load_sounds(tone_config(tones).data)
        ),
        pytest.raises(ns.UserError, match="another process"),
    ):
        train(tone_config(tones), tmp_path)


def test_results_agree_with_the_audio_folders(run):
    results = json.loads((run / "results.json").read_text())
    scores = [
        helpers.snr_db(
            *(
                soundfile.read(run / "audio" / f / f"{name}.wav")[0]
                for f in ("original", "reconstruction")
            )
        )
        for name in helpers.TONES_HZ
    ]
    assert results["metrics"]["snr_db"] == pytest.approx(np.median(scores), abs=0.01)
    assert results["baselines"]["silence"]["mse"] == pytest.approx(0.125)
    assert results["baselines"]["noise"]["mse"] == pytest.approx(1.125, rel=0.1)


def test_quiet_data_is_learned_as_well_and_comes_back_at_its_level(run, tmp_path):
    quiet = helpers.write_tones(tmp_path / "data", amplitude=0.5 / 256)
    loud = json.loads((run / "results.json").read_text())["metrics"]["snr_db"]
    assert train(tone_config(quiet), tmp_path / "run")["metrics"]["snr_db"] == pytest.approx(
        loud, abs=0.5
    )


def test_one_sound_trains_a_silent_fit_names_omega_and_the_report_keeps_names_as_text(tmp_path):
    path = write(tmp_path / '<img src=x onerror="a()">.wav', tone(3000))
    config = tone_config(path, model__first_omega=1.0, train__steps=30)
    with pytest.warns(ns.AudioWarning, match="silence.*ω₀"):
        train(config, tmp_path / "run")
    page = (tmp_path / "run/report.html").read_text()
    assert "<img src=x" not in page and "&lt;img src=x" in page
    assert re.findall(r'src="([^;]*)', page) == ["data:image/png"] * 2 + ["data:audio/wav"] * 2


def test_encode_warns_of_a_sound_that_the_network_cannot_represent_and_of_no_other(run):
    instrument, options = ns.load(run), {"seconds": helpers.TONE_SECONDS, "rate": helpers.TONE_RATE}
    with warnings.catch_warnings(action="error", category=ns.AudioWarning):
        instrument.encode(tone(300, **options))
    with pytest.warns(ns.AudioWarning, match="cannot represent.*sounds.*:framed"):
        instrument.encode(np.random.default_rng(0).normal(0, 0.1, 800))


def test_help_lists_the_flags_and_succeeds():
    status, out, _ = python("-m", "experiments.pcinr", "--help")
    assert status == 0 and "--workdir" in out


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--config.train.stpes=3", "did you mean train.steps"),
        ("--workdir=ftp://host/run", "neither a path nor a bucket"),
        ("--dta=x", "dta"),
        ("--config=configs/icgan.py", "another experiment's config"),
        ("--config=cpu", "configs/diverse.py:cpu"),
        ("--data=runs/diverse-quick", "holds the data"),
        ("--data=nowhere", "nowhere does not exist"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(tmp_path, flag, cause):
    status, _, err = python("-m", "experiments.pcinr", flag, cwd=tmp_path)
    assert (status, len(err.splitlines())) == (2, 1) and cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("spec", "overrides", "cause"),
    [
        ("configs/nothing.py", {}, "diverse.py"),
        ("diverse.py:qiuck", {}, "did you mean quick"),
        ("diverse.py", {"variants": "tcnn"}, "FILE:tcnn"),
        ("diverse.py:test,cpu", {}, "name one"),
        ("diverse.py", {"train.steps": "1.5"}, "whole number"),
        ("diverse.py", {"train.steps": "0"}, "train.steps is 0"),
        ("diverse.py", {"optimizer.learning_rate": "fast"}, "a number"),
        ("diverse.py", {"model.layers": "-1"}, "model.layers is -1"),
        ("diverse.py", {"loss.derivative": "exact"}, "finite, analytic"),
        ("diverse.py", {"data.families": "piano"}, "unknown family"),
        ("diverse.py", {"data.sample_rate": "16"}, "data.sample_rate is 16"),
    ],
)
def test_a_bad_config_is_refused_before_any_folder_is_made(tmp_path, spec, overrides, cause):
    with pytest.raises(ns.UserError, match=cause):
        train(load_config(spec, overrides), tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_overrides_take_the_type_of_the_value_they_replace():
    overrides = {"train.steps": "1e3", "data.seconds": "2", "data.families": "('bass', 'reed')"}
    config = load_config("keyboard", overrides)
    found = (config.train.steps, config.data.seconds, config.data.families, config.data.min_pitch)
    assert repr(found) == "(1000, 2.0, ('bass', 'reed'), 60)"
    assert load_config("keyboard", {"data.families": ""}).data.families == ()


def test_a_run_of_the_first_reader_goes_on_when_its_data_reads_differently(tmp_path):
    folder, workdir = helpers.write_tones(tmp_path / "data"), tmp_path / "run"
    whole = (folder / "low.wav").read_bytes()
    train(tone_config(folder, train__steps=2), workdir)
    record = json.loads((workdir / "config.json").read_text())
    # As if that reader had misread one joined file, and refused another.
    for name in ("low", "refused"):
        (folder / f"{name}.wav").write_bytes((folder / "high.wav").read_bytes() + whole)
    with pytest.raises(ns.UserError, match="another run"):
        train(tone_config(folder, train__steps=3), workdir)
    record["format_version"] = 1
    (workdir / "config.json").write_text(json.dumps(record))
    with pytest.warns(ns.AudioWarning, match="now reads differently"):
        train(tone_config(folder, train__steps=3), workdir)
    with pytest.warns(ns.AudioWarning, match="now reads differently"):
        assert train(tone_config(folder, train__steps=4), workdir)["step"] == 4


@pytest.mark.parametrize("deleted", ["checkpoints", "checkpoints/600"])
def test_a_model_is_never_replaced_by_one_of_fewer_steps(run, tones, tmp_path, deleted):
    workdir = shutil.copytree(run, tmp_path / "run")
    shutil.rmtree(workdir / deleted)
    with pytest.raises(ns.UserError, match="step 600"):
        train(tone_config(tones, train__steps=2), workdir)
    for name in ("model.safetensors", "config.json"):
        assert (workdir / name).read_bytes() == (run / name).read_bytes()


def test_a_run_that_makes_up_lost_steps_keeps_its_model_meanwhile(run, tones, tmp_path):
    workdir = shutil.copytree(run, tmp_path / "run")
    shutil.rmtree(workdir / "checkpoints")
    with (
        mock.patch("neurosynth_jax.training.hosts.highest", lambda *x: [15, 0] if x[1:] else x),
        pytest.raises(SystemExit),
    ):
        train(tone_config(tones), workdir)
    assert (workdir / "checkpoints/1").exists()
    assert (workdir / "model.safetensors").read_bytes() == (run / "model.safetensors").read_bytes()
