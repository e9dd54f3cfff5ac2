"""Studies and sweeps of any system."""

import csv
import io
import json
import re
import time

import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.evaluation.tables import Table
from neurosynth_jax.training import configs, study
from neurosynth_jax.training.rows import rows_of
from neurosynth_jax.training.train import check
from tests import helpers
from tests.helpers import ROOT, python, start_python

STUDIES = sorted(ROOT.glob("configs/studies/[!_]*.py"))
pytestmark = pytest.mark.filterwarnings("ignore:the error stayed")


def test_a_row_is_variants_and_overrides_and_leaves_the_config_alone():
    config = ns.load_config("diverse:paper", {"model.width": 128})
    text = "base, wide+loss.weight_decay=1e+1,data.families=(flute,reed)+adam"
    found = [row.config for row in rows_of(config, text, {})]
    assert [(x.model.width, x.loss.weight_decay) for x in found] == [(128, 0), (190, 10), (128, 0)]
    assert found[2].data.families == ("flute", "reed") and found[2].optimizer.name == "adam"
    (named,) = rows_of(config, {"../a": ["wide", {"seed": 4, "init": "flute"}]}, {})
    assert (named.slug, named.with_seed(2).config.seed, named.init) == ("a", 6, "flute")
    assert config.variants == () and config.seed == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rows": "base,wid"}, "did you mean wide"),
        ({"rows": "model.widht=3"}, "did you mean model.width"),
        ({"rows": "base,model.width=0"}, "model.width"),
        ({"rows": ""}, "no rows"),
        ({"rows": {"a b": "base", "A_b": "wide"}}, "share a folder"),
        ({"seeds": 0}, "--seeds"),
    ],
)
def test_a_mistake_is_refused_before_any_training(options, cause, tmp_path):
    with pytest.raises(ns.UserError, match=cause):
        ns.study("diverse:test", tmp_path, **options)
    assert not any(tmp_path.iterdir())


def test_a_user_s_own_table_is_not_replaced(tmp_path):
    (tmp_path / "table.tex").write_text("Mine")
    with pytest.raises(ns.UserError, match=r"table\.tex but no study"):
        ns.study("diverse:test", tmp_path)


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
@pytest.mark.parametrize("preset", ["quick", "paper"])
def test_every_row_of_our_studies_is_a_valid_config(path, preset):
    config = ns.load_config(f"{path.name}:{preset}", {"data.source": "a"})
    if "corners" in config:
        config.corners = "1,2,3,4"
    rows = rows_of(config, configs.study_of(config)["rows"], {})
    for row in rows:
        check(row.config)
    assert preset == "paper" or len({(x.config.to_json(), x.init) for x in rows}) == len(rows)


def test_a_table_has_sample_deviations_and_keeps_names_as_text():
    name = "=a|b_<c> & β"
    cells = {(name, "x"): [{"mse": 0.001}, {"mse": 0.003}, {}], ("lost", "x"): [{}]}
    table = Table(cells, {"mse": "MSE ×10³"})
    assert r"| =a\|b_&lt;c> & β | 2.00 ± 1.41 (2 of 3 runs) |" in str(table)
    assert "| lost | diverged |" in str(table) and "<c>" not in table.html()
    assert r"=a$|$b\_$<$c$>$ \& $\beta$ & 2.00 $\pm$ 1.41" in table.latex()
    (line,) = csv.DictReader(io.StringIO(table.csv()))
    assert (line["model"], float(line["std"])) == (f"'{name}", pytest.approx(2**0.5 / 1000))
    with pytest.raises(ns.UserError, match="unknown column 'msf'"):
        Table(cells, {"msf": ""})


def test_a_study_holds_sounds_out_survives_a_diverged_row_and_repeats_no_run(
    tones, tmp_path, monkeypatch
):
    config = helpers.tone_config(tones, train__steps=150, optimizer__decay_steps=150)
    options = {"rows": {"plain": "base", "wild": {"optimizer.latent_rate": 1e30}}, "seeds": 1}
    with pytest.warns(ns.AudioWarning, match="wild goes without"):
        table = ns.study(config, tmp_path, **options)
    assert len(ns.load(tmp_path / "plain-seed0").presets) == len(helpers.TONES_HZ) - 1
    assert table.values("plain", "snr_db")[0] > table.values("untrained", "snr_db")[0] + 3
    for row in ("plain", "untrained", "largest MDCT coefficients"):
        assert np.isfinite(table.values(row, "held_out.snr_db")[0])
    assert "| wild | diverged" in (tmp_path / "table.md").read_text(encoding="utf-8")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<audio") == 4 and page.count("<img") == 1
    monkeypatch.setattr(study, "train", lambda *_, **__: pytest.fail("it trained again"))
    assert ns.study(config, tmp_path, **options) == table


@pytest.mark.extra
def test_the_manual_s_study_of_a_user_s_part_resumes_after_a_kill(tones, tmp_path):
    def page(name):
        return (ROOT / f"docs/{name}.md").read_text(encoding="utf-8")

    (tmp_path / "finer.py").write_text(
        re.search(r"```python\n(.*?)```", page("swapping-parts"), re.S)[1]
    )
    words = re.search(r"python -m (experiments.study --config=finer.py.*)", page("study"))[1]
    overrides = helpers.tone_overrides(tones, train__steps=100, optimizer__decay_steps=100)
    command = ["-m", *words.replace(":quick", ":test").split(), "--seeds=2"]
    command += [f"--config.{key}={value}" for key, value in overrides.items()]
    whole, cut = (start_python(*command, f"--workdir={x}", cwd=tmp_path) for x in ("whole", "cut"))
    while not any(tmp_path.glob("cut/*-seed1/metrics.jsonl")) and cut.poll() is None:
        time.sleep(0.02)
    cut.kill()
    assert cut.wait() < 0 and not (tmp_path / "cut/table.md").exists()
    status, out, err = python(*command, "--workdir=cut", cwd=tmp_path)
    assert status == 0 and out.count("Finished already") == 2, err
    whole.communicate(timeout=400)
    for name in ("table.md", "table.csv", "table.tex"):
        assert (tmp_path / "cut" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert len(re.findall(r"^\| \S+ \| \S+ ± ", out, re.M)) == 2


@pytest.mark.extra
def test_a_sweep_searches_any_key_in_either_direction(tones, tmp_path, capsys):
    from neurosynth_jax.training import sweep

    config = helpers.tone_config(tones, train__steps=45, optimizer__decay_steps=45)
    search = sweep.Search(sweep.read_ranges("optimizer.latent_rate=0.01:2"), "snr_db", True)
    sweep.sweep(config, tmp_path, search, trials=3)
    scores = re.findall(r"Trial \d: \S+, snr_db (\S+)", capsys.readouterr().out)
    best = json.loads((tmp_path / "best.json").read_bytes())
    assert len(set(scores)) > 1 and f"{best['snr_db']:.3g}" == max(scores, key=float)
    with pytest.raises(ns.UserError, match="another run"):
        sweep.sweep(config, tmp_path, sweep.Search(search.ranges, "mse"), trials=4)
    with pytest.raises(ns.UserError, match="KEY=LOW:HIGH"):
        sweep.read_ranges("model.width=8")
