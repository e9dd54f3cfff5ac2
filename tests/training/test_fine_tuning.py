"""`--init`: a run that starts from a trained instrument."""

import jax
import numpy as np
import pytest

import neurosynth_jax as ns
from neurosynth_jax.training import configs
from neurosynth_jax.training.fine_tuning import Source
from neurosynth_jax.training.trainer import Trainer
from tests.helpers import assert_trees_close, config_of, tone_config, trainer_of

SHIPPED = {
    "sounds": ("diverse", ["network"]),
    "trumpet_48k": ("tone_transfer", ["decoder", "filters"]),
    "violin": ("tone_transfer", ["decoder", "room"]),
    "notes": ("harmonic", ["network"]),
    "drums": ("fader_rave", ["encoder", "decoder", "prior", "batch_stats"]),
    "winds": ("sound_model", ["input", "gru0", "output"]),
}


def started(name, spec, **changes):
    config, source = Source.open(name).configure(configs.copy_of(config_of(spec, **changes)))
    trainer = Trainer(trainer_of(config).system, source)
    return trainer.instrument(trainer.initial_state())


@pytest.mark.extra
@pytest.mark.parametrize("name", SHIPPED)
def test_a_run_starts_as_the_shipped_instrument_and_keeps_both_credits(name):
    source, (spec, networks) = ns.load(name), SHIPPED[name]
    own = started(name, f"{spec}:test", data__count=4, data__credit="Mine.")
    assert (own.sample_rate, own.hop, own.about["source"]) == (source.sample_rate, source.hop, name)
    assert own.about["credit"].startswith("Mine.") and source.about["credit"] in own.about["credit"]
    for network in networks:
        assert_trees_close(
            own.weights[network], jax.device_get(source.weights[network]), tolerance=1e-3
        )


@pytest.mark.extra
def test_other_classes_get_fresh_layers_and_keep_the_rest(capsys):
    own, source = started("footsteps", "icgan:test", data__count=8), ns.load("footsteps")
    assert "start afresh" in capsys.readouterr().out
    assert_trees_close(*(x.weights["generator"]["gru0"] for x in (own, source)), tolerance=0)


def test_a_fine_tuned_run_goes_on_from_its_source_and_resumes_from_no_other(run, tones, tmp_path):
    results = ns.train(tone_config(tones, train__steps=2), tmp_path, init=run)
    assert results["metrics"]["snr_db"] > 15
    assert ns.train(tone_config(tones, train__steps=3), tmp_path, init=run)["step"] == 3
    for other in (None, tmp_path):
        with pytest.raises(ns.UserError, match="init was"):
            ns.train(tone_config(tones, train__steps=4), tmp_path, init=other)
    assert np.isfinite(ns.load(tmp_path).render()).all()


@pytest.mark.parametrize(
    ("init", "changes", "cause"),
    [
        ("violin", {}, "of the system tone_transfer"),
        ("violn", {}, "no model at"),
        (None, {"model__width": 8}, r"leave model\.width"),
        (None, {"data__sample_rate": 16_000}, "runs at 8000 Hz"),
    ],
)
def test_a_source_that_does_not_fit_is_refused(run, tones, tmp_path, init, changes, cause):
    with pytest.raises(ns.UserError, match=cause):
        ns.train(tone_config(tones, **changes), tmp_path, init=init or run)
