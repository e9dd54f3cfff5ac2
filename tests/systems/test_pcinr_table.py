"""PCINR's table and sweep, at toy size."""

import csv
import json
import re

import numpy as np
import optuna
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.systems.pcinr import table
from neurosynth_jax.training import study, sweep
from tests import helpers
from tests.helpers import python, start_python

pytestmark = pytest.mark.filterwarnings("ignore:the error stayed")


def flags(tones, workdir):
    overrides = [f"--config.{key}={value}" for key, value in helpers.tone_overrides(tones).items()]
    return ["--config=diverse:test", *overrides, f"--workdir={workdir}"]


@pytest.mark.extra
def test_the_table_summarises_its_runs_and_skips_finished_ones(tones, tmp_path, monkeypatch):
    (tmp_path / "diverse.txt").write_text("low\nmiddle\nhigh")
    (tmp_path / "keyboard.txt").write_text("high\nlow\nmiddle")
    notes = str(tmp_path / "{set}.txt")
    options = [
        "--variants=pcinr",
        "--extras=adam",
        "--seeds=2",
        "--epochs=40",
        f"--config.data.notes={notes}",
    ]
    status, out, err = python("-m", "experiments.pcinr_table", *flags(tones, tmp_path), *options)
    assert status == 0, err
    markdown = (tmp_path / "table.md").read_text()
    assert markdown in out
    assert re.findall(r"^\| (\w+)", markdown, re.M) == [
        "Model",
        "pcinr",
        "adam",
        "untrained",
        "silence",
        "noise",
        "ensemble",
    ]
    assert sorted(p.name for p in tmp_path.glob("*seed1")) == [
        "diverse-adam-seed1", "diverse-pcinr-seed1", "keyboard-pcinr-seed1",
    ]  # fmt: skip

    with (tmp_path / "table.csv").open() as file:
        rows = {
            r["model"]: r
            for r in csv.DictReader(file)
            if (r["data"], r["metric"]) == ("diverse", "mse")
        }

    def audio(seed, kind):
        folder = tmp_path / f"diverse-pcinr-seed{seed}/audio/{kind}"
        return np.stack([soundfile.read(path)[0] for path in sorted(folder.iterdir())])

    errors = np.stack([audio(seed, "reconstruction") - audio(seed, "original") for seed in (0, 1)])
    each = np.mean(errors**2, axis=(1, 2))
    assert float(rows["pcinr"]["mean"]) == pytest.approx(each.mean(), rel=1e-4)
    assert float(rows["pcinr"]["std"]) == pytest.approx(each.std(ddof=1), rel=1e-2) != 0
    assert float(rows["ensemble"]["mean"]) == pytest.approx(
        np.mean(errors.mean(axis=0) ** 2), rel=1e-4
    )
    assert f"| {1e3 * each.mean():.3g}"[:-1] in markdown

    monkeypatch.setattr(
        study, "train", lambda *_, **__: pytest.fail("a finished run was trained again")
    )
    same = {
        "configs": ["diverse", "keyboard"],
        "words": "test",
        "variants": ["pcinr"],
        "extras": ["adam"],
        "seeds": 2,
    }
    overrides = helpers.tone_overrides(tones, data__notes=notes)
    assert (
        table.make_table(table.Study(**same, overrides=overrides, epochs=40), tmp_path) == markdown
    )
    monkeypatch.undo()
    with pytest.raises(ns.UserError, match="decay_steps was 30"):
        table.make_table(table.Study(**same, overrides=overrides, epochs=80), tmp_path)


def test_overrides_do_not_erase_a_row_s_variant():
    overrides = {"loss.weight_decay": "5", "model.width": "128"}
    study = table.Study(configs=["diverse"], words="paper", overrides=overrides)
    found = [
        (c.loss.weight_decay, c.model.width) for c in (row.config for row in study.rows("diverse"))
    ]
    assert found == [(0, 64), (0, 128), (0, 190), (5, 128)]


def test_an_unknown_row_is_refused_before_any_training():
    with pytest.raises(ns.UserError, match="did you mean tcnn"):
        table.Study(configs=["diverse"], words="", overrides={}, variants=["pcinr", "tcn"])


@pytest.mark.extra
@pytest.mark.slow
def test_two_workers_share_a_sweep_that_then_resumes(tones, tmp_path, capsys):
    command = [
        "-m",
        "experiments.pcinr_sweep",
        *flags(tones, tmp_path),
        "--trials=3",
        "--epochs=60",
    ]
    workers = [start_python(*command) for _ in range(2)]
    outputs = [worker.communicate(timeout=400) for worker in workers]
    assert [worker.returncode for worker in workers] == [0, 0], outputs
    numbers = [n for out, _ in outputs for n in re.findall(r"Trial (\d+):", out)]
    assert len(numbers) == len(set(numbers)) in (3, 4)

    config = helpers.tone_config(tones)
    ranges = {"model.first_omega": (200, 10_000), "model.hidden_omega": (10, 1000)}
    search = sweep.Search(ranges, "mse")
    best = sweep.sweep(config, tmp_path, search, trials=len(numbers) + 1, epochs=60)
    out = capsys.readouterr().out
    assert out.count("Trial ") == 1 and f"Resuming a study of {len(numbers)}" in out
    assert out.endswith(f" --config.model.hidden_omega={best['hidden_omega']:.7g}\n")
    trials = optuna.load_study(study_name=None, storage=sweep.open_storage(tmp_path)).trials
    assert trials[0].params == {"first_omega": 1760, "hidden_omega": 245}
    assert len({trial.params["first_omega"] for trial in trials}) == len(trials)
    lowest = min(t.value for t in trials if t.state == optuna.trial.TrialState.COMPLETE)
    assert json.loads((tmp_path / "best.json").read_text())["mse"] == lowest
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ns.UserError, match="another run"):
        sweep.sweep(config, tmp_path, search, trials=9, epochs=61)
