import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import neurosynth_jax as ns
from benchmarks.accelerator import bfloat16_products
from neurosynth_jax.systems.pcinr.system import PcinrSystem
from neurosynth_jax.training import precision
from neurosynth_jax.training.train import check
from tests import helpers

ALMOST_ONE = np.float32(1 + 2**-10)  # bfloat16 rounds it to 1.


@pytest.fixture
def as_on_a_tpu():
    """A CPU's compiler rounds no product of float32 arrays, even if it may."""
    with bfloat16_products():
        yield


def fit(**options):
    """One step from 0 on a product, which ends at minus the other factor."""

    def loss(weights, row, key):
        return jnp.matmul(row, weights).sum()

    start, data = np.zeros((2, 2), np.float32), np.full((1, 2, 2), ALMOST_ONE)
    options = {"steps": 1, "optimizer": optax.sgd(0.5), "batch_size": 1} | options
    return float(ns.fit(loss, start, data, **options)[0, 0])


@pytest.mark.usefixtures("as_on_a_tpu")
def test_fit_rounds_the_factors_of_products_only_if_asked():
    assert (fit(), fit(precision="float32")) == (-ALMOST_ONE, -ALMOST_ONE)
    assert fit(precision="bfloat16") == -1
    with pytest.raises(ns.UserError, match="did you mean bfloat16"):
        fit(precision="float16")


@pytest.mark.usefixtures("as_on_a_tpu")
def test_a_fit_keeps_the_precision_that_it_began_with(tmp_path):
    fit(precision="bfloat16", workdir=tmp_path)
    assert fit(steps=2, workdir=tmp_path) == -2
    with pytest.raises(ns.UserError, match="precision was bfloat16 and is now float32"):
        fit(steps=3, precision="float32", workdir=tmp_path)


@pytest.mark.parametrize(
    ("words", "has_instructions", "expected"),
    [
        ("quick", True, "bfloat16"),
        ("quick", False, "float32"),
        ("quick,bfloat16", False, "bfloat16"),
        ("quick,tcnn", True, "float32"),
        ("test", True, "float32"),
    ],
)
def test_auto_takes_bfloat16_only_where_it_gains(words, has_instructions, expected, monkeypatch):
    monkeypatch.setattr(precision, "cpu_multiplies_bfloat16", lambda: has_instructions)
    assert precision.choose(ns.load_config(f"diverse:{words}"), PcinrSystem) == expected


def test_a_run_keeps_its_precision_on_another_processor(tones, tmp_path, monkeypatch, capsys):
    for steps, has_instructions in ((2, True), (3, False)):
        monkeypatch.setattr(precision, "cpu_multiplies_bfloat16", lambda x=has_instructions: x)
        changes = {"model.width": 128, "train.steps": steps, "unseen_notes": 0}
        ns.train(ns.load_config("diverse:test", changes | {"data.source": str(tones)}), tmp_path)
        assert "Precision: bfloat16" in capsys.readouterr().out
    record = json.loads((tmp_path / "config.json").read_text())
    assert record["config"]["train"]["precision"] == "bfloat16"


def test_bfloat16_refuses_the_analytic_derivative():
    with pytest.raises(ns.UserError, match=r"loss\.derivative=finite"):
        check(ns.load_config("diverse:bfloat16", {"loss.derivative": "analytic"}))


@pytest.mark.usefixtures("every_platform")
@pytest.mark.parametrize("asked", ["float32", "bfloat16"])
def test_no_product_of_a_step_for_a_tpu_is_left_to_its_default(asked):
    config = ns.load_config("diverse:test", {"train.precision": asked})
    trainer = helpers.trainer_of(config, helpers.silent_sounds(4, 1000))
    products = re.findall(r"dot_general.*", helpers.lowered_for("tpu", trainer))
    rounded = [line for line in products if "HIGHEST" not in line]
    assert all("lhs_precision_type = bf16" in line for line in rounded)
    assert len(rounded) == (3 if asked == "bfloat16" else 0)  # One loop, and its two gradients.
    assert jax.config.jax_default_matmul_precision is None
