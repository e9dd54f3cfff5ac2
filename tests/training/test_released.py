"""What releases did, as they recorded it. Never regenerate these fixtures."""

import json
import pkgutil
import re
import shutil

import jax
import numpy as np
import optax
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.training import configs, journal, loop, migrations
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.train import check
from tests.helpers import ROOT, snr_db, tone
from tests.toy_pad import PAD

FIXTURES = ROOT / "tests/fixtures"
KEYS, FIRST_STEPS = (
    json.loads((FIXTURES / f"{name}.json").read_bytes())
    for name in ("config-keys-1", "first-steps-1")
)
RUNS = {
    f"{path.parent.name}/{name}": run
    for path in sorted(FIXTURES.glob("runs-*/runs.json"))
    for name, run in json.loads(path.read_bytes()).items()
}
FIT = RUNS.pop("runs-2/fit")
SURFACES = "dirtyground grass gravel leaves metal mud rock sand snow tile water wood"
RENDERS = dict(np.load(FIXTURES / "shipped-1.npz"))
# Of the presets that have changed since.
FORMER_VALUES = {
    "fader_rave": {"loss.fader_weight": 0.05, "loss.swap_weight": 15.0},
    "icgan": {
        "examples.detune": 1.0,
        "loss.divergence_weight": 8.0,
        "model.encoder_width": 8,
        "model.frame_noise": 8,
    },
}


class Enough(Exception):
    """Ends a run before its report."""


def renamed(values):
    """Under today's names of the config's sections."""
    names = migrations._RENAMED_SECTIONS
    return {re.sub(r"^\w+", lambda x: names.get(x[0], x[0]), k): x for k, x in values.items()}


def train_until_enough(config, workdir):
    with pytest.raises(Enough):
        ns.train(config, workdir)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_loads_and_sounds_as_it_did(name):
    expected = soundfile.read(FIXTURES / f"{name}.wav")[0]
    assert snr_db(expected, ns.load(FIXTURES / name).render(seconds=0.1)) > 40


@pytest.mark.extra
@pytest.mark.filterwarnings("ignore:.*s of notes is little", "ignore:.*unchanged goes on with")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_resumes_as_it_did_after_its_preset_has_changed(name, tmp_path, monkeypatch):
    def changed(words, paper, *rest, **options):
        return build(words, paper | {"seed": 9}, *rest, **options)

    def stop_at_the_end(*arguments, **options):
        state = train(*arguments, **options)
        if options["workdir"].parent.name == "pads" or system != "sound_model":
            raise Enough
        return state

    build, train, frozen = configs.build_config, loop.train, FIXTURES / name
    system = frozen.name.partition("-")[0]

    def resumed_rows(copy):
        workdir = shutil.copytree(frozen, tmp_path / copy)
        spec = RUNS[name].get("config", system.replace("pcinr", "diverse") + ":test")
        config = load_config(spec, renamed(RUNS[name]["overrides"]) | {"train.steps": 6})
        config.unlock().unseen_notes = 0
        train_until_enough(config, workdir)
        (folder,) = list(workdir.glob("pads/*")) or [workdir]
        return journal.read_rows(folder)[-2:]

    monkeypatch.setattr(loop, "train", stop_at_the_end)
    monkeypatch.chdir(frozen.parent)
    # The GRU's data is rendered anew, and the released code's loss on it differs by 2% between
    # processors. So it is also compared, exactly, with a run on this one.
    unchanged = resumed_rows("unchanged") if system == "sound_model" else None
    monkeypatch.setattr(configs, "build_config", changed)
    with pytest.warns(ns.AudioWarning, match="goes on with the values that it began with"):
        rows = resumed_rows("run")
    assert json.loads((tmp_path / "run/config.json").read_bytes())["config"]["seed"] == 0
    assert unchanged in (None, rows)
    for row, then in zip(rows, RUNS[name]["next_rows"], strict=True):
        expected = dict(then)
        assert row.pop("stage") == expected.pop("stage")
        assert row == pytest.approx(expected, rel=0.04 if unchanged else 5e-3, abs=1e-4)


def test_a_folder_of_fit_gives_its_parameters_and_resumes(tmp_path, capsys):
    def loss(params, example, key):
        estimate = example["x"] @ params["layer"]["w"] + params["b"]
        return (estimate - example["y"] + 0.01 * jax.random.normal(key)) ** 2

    x = np.load(FIXTURES / "runs-2/fit.npy")
    start, data = {"layer": {"w": np.zeros(3)}, "b": 0.0}, {"x": x, "y": x.sum(1) + 1}
    workdir = shutil.copytree(FIXTURES / "runs-2/fit", tmp_path / "run")
    for steps, then in FIT.items():
        options = {"optimizer": optax.adam(0.1), "batch_size": 4, "workdir": workdir}
        params = ns.fit(loss, start, data, steps=int(steps), **options)
        expected = [*then["layer"]["w"], then["b"]]
        np.testing.assert_allclose([*params["layer"]["w"], params["b"]], expected, atol=1e-4)
    assert "Resuming from step 10" in capsys.readouterr().out


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.parametrize("spec", FIRST_STEPS)
def test_a_test_preset_begins_with_the_losses_that_it_had(spec, tmp_path, monkeypatch):
    def two_steps(*arguments, **options):
        for _, (*_, measured) in zip(range(2), take_steps(*arguments, **options), strict=False):
            found.append({name: float(value) for name, value in measured.items()})
        raise Enough

    take_steps, found = loop.take_steps, []
    monkeypatch.setattr(loop, "take_steps", two_steps)
    system = spec.partition(":")[0].replace("diverse", "pcinr")
    first = renamed(KEYS[spec.partition(":")[0]])
    later = {key: x for key, x in migrations.later_keys(first).items() if key not in first}
    train_until_enough(load_config(spec, later | FORMER_VALUES.get(system, {})), tmp_path)
    assert found == [pytest.approx(row, rel=0.01, abs=1e-3) for row in FIRST_STEPS[spec]]


# A shipped instrument's weights may improve, and these two's have.
RETRAINED = {
    "footsteps": ["loudness", *(f"class.{name}" for name in SURFACES.split())],
    "winds": ["x", "y", "pitch"],
}


@pytest.mark.parametrize("name", RETRAINED)
def test_a_retrained_instrument_keeps_its_rate_and_its_controls(name):
    instrument = ns.load(name)
    assert (instrument.sample_rate, list(instrument.controls)) == (16_000, RETRAINED[name])
    assert instrument.hop == {"footsteps": 160, "winds": 1}[name]


@pytest.mark.parametrize("name", [name for name in RENDERS if name not in RETRAINED])
def test_a_shipped_instrument_sounds_as_it_did(name):
    assert snr_db(RENDERS[name], ns.load(name).render(seconds=0.1, seed=1)) > 30


@pytest.mark.parametrize("name", KEYS)
def test_every_config_key_can_be_set_and_read(name):
    values = {key: x for key, x in renamed(KEYS[name]).items() if key not in ("preset", "variants")}
    as_flags = {
        k: ",".join(map(str, x)) if isinstance(x, list) else str(x) for k, x in values.items()
    }
    config = load_config(f"{name}:paper", as_flags)
    assert json.loads(json.dumps({key: config[key] for key in values})) == values


@pytest.mark.parametrize("name", [name for name in RUNS if name.startswith("runs-2")])
def test_a_copy_of_a_released_config_file_is_taken(name, tmp_path):
    record = json.loads((FIXTURES / name / "config.json").read_bytes())
    (tmp_path / "mine.py").write_text(
        "from neurosynth_jax.training.configs import build_config\n"
        f"def get_config(words): return build_config(words, {record['config']}, {{'test': {{}}}})\n"
    )
    config = load_config(f"{tmp_path / 'mine.py'}:test")
    check(config)
    today = load_config(RUNS[name]["config"])
    assert (
        configs.flatten(config).keys() - {"optimizer.bfloat16_gradients"}
        == configs.flatten(today).keys()
    )
    assert config.system == today.system == record["system"]


@pytest.mark.parametrize(
    "path",
    [
        "systems.fader_rave.training.train",
        "systems.pcinr.table.Study",
        "systems.pcinr.table.make_table",
        "training.configs.build_config",
        "training.configs.load_config",
    ],
)
def test_a_name_from_the_manual_imports(path):
    assert callable(pkgutil.resolve_name(f"neurosynth_jax.{path}"))


def test_an_instrument_that_does_not_adapt_returns_the_controls():
    assert PAD.adapt({"x": 1}, tone(200)) == ({"x": 1}, [])
