"""`fit`, `invert` and `register`, as a researcher calls them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import neurosynth_jax as ns
from neurosynth_jax import systems
from tests.helpers import python, strongest_hz
from tests.toy_pad import PAD, Pad

X = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
Y = X @ np.float32([1, -2, 3]) + np.sin(np.arange(12), dtype=np.float32)
ADAM = optax.adam(0.1)


def noisy_loss(params, example, key):
    return (example["x"] @ params["w"] - example["y"] + 0.01 * jax.random.normal(key)) ** 2


def fit(loss=noisy_loss, params=None, data=None, **changes):
    options = {"optimizer": ADAM, "steps": 200, "batch_size": 12} | changes
    return ns.fit(loss, params or {"w": jnp.zeros(3)}, data or {"x": X, "y": Y}, **options)


def invert(decode=lambda w: X @ w, targets=None, initial=None, **changes):
    targets = np.stack([Y, -2 * Y]) if targets is None else targets
    initial = np.zeros((2, 3)) if initial is None else initial
    return ns.invert(decode, targets, initial, **{"optimizer": ADAM, "steps": 300} | changes)


def test_fit_finds_the_least_squares_solution_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.testing.assert_allclose(fit()["w"], np.linalg.lstsq(X, Y)[0], atol=0.02)
    assert not list(tmp_path.iterdir())


def test_fit_resumes_bit_for_bit_and_refuses_another_run(tmp_path, capsys):
    fit(steps=7, batch_size=8, workdir=tmp_path)
    resumed = fit(steps=20, batch_size=8, workdir=tmp_path)
    np.testing.assert_array_equal(resumed["w"], fit(steps=20, batch_size=8)["w"])
    assert "Resuming from step 7" in capsys.readouterr().out
    for change in ({"data": {"x": X, "y": -Y}}, {"batch_size": 4}, {"params": {"v": X}}):
        with pytest.raises(ns.UserError, match="holds another run"):
            fit(**{"batch_size": 8, "workdir": tmp_path} | change)


@pytest.mark.parametrize("optimizer", [ADAM, optax.lbfgs()])
def test_invert_finds_each_example_s_least_squares_solution(optimizer):
    best, (residual,), *_ = np.linalg.lstsq(X, Y)
    found = invert(optimizer=optimizer)
    np.testing.assert_allclose(found.latents, [best, -2 * best], atol=0.01)
    np.testing.assert_allclose(found.losses, [residual / 12, residual / 3], rtol=1e-3)


def test_invert_takes_pytrees_a_loss_and_a_key_and_can_be_differentiated():
    def loss(estimate, target, key):
        return (estimate - target["level"] + 0.1 * jax.random.normal(key)) ** 2

    def found(scale):
        options = {"optimizer": optax.sgd(0.01), "loss": loss, "key": jax.random.key(0)}
        start = {"z": jnp.zeros(1)}
        return invert(lambda x: scale * x["z"], {"level": jnp.full(1, 6.0)}, start, **options)

    value, slope = jax.value_and_grad(lambda scale: found(scale).latents["z"][0])(2.0)
    assert (value, slope) == pytest.approx((3, -1.5), abs=0.05) and value != 3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fit(data={"x": X, "y": Y[:5]}), r"data\['y'\] has 5 examples and data\['x'\]"),
        (lambda: fit(data={"x": X, "y": 1.0}), r"data\['y'\] has shape \(\)"),
        (lambda: fit(data={"x": "a.wav"}), r"data\['x'\] is 'a.wav'"),
        (lambda: fit(params={"w": jnp.arange(3)}), r"params\['w'\] is int32"),
        (lambda: fit(lambda p, *_: p["w"]), r"loss returns shape \(3,\)"),
        (lambda: fit(lambda p, *_: jnp.log(p["w"][0] - 1)), "loss is not finite at step 1"),
        (lambda: fit(optimizer=optax.adam), "optimizer is"),
        (lambda: fit(batch_size=0), "batch_size is 0"),
        (lambda: invert(initial=np.zeros((3, 3))), "initial has 3 examples and targets has 2"),
        (lambda: invert(lambda w: (X @ w)[:, None]), r"decode gives the shape \(12, 1\)"),
        (lambda: invert(loss=lambda a, b: a - b), r"loss returns shape \(12,\)"),
        (lambda: invert(steps=1.5), "steps is 1.5"),
        (lambda: ns.register(PAD), "subclass of Instrument"),
        (lambda: ns.register(ns.Instrument), "lacks controls, hop, step"),
        (lambda: ns.register(type("Mine", (Pad,), {"system": "pcinr"})), "name of your own"),
        (lambda: dataclasses.replace(PAD, weights={"a": [X]}).save("a"), r"weights\.a cannot"),
    ],
)
def test_a_mistake_names_its_argument(call, cause):
    with pytest.raises(ns.UserError, match=cause):
        call()


def test_an_instrument_of_one_s_own_loads_once_it_is_registered(tmp_path, monkeypatch):
    monkeypatch.setattr(systems, "_registered", {})
    PAD.save(tmp_path / "pad")
    with pytest.raises(ns.UserError, match=r"unknown system 'pad'.*register"):
        ns.load(tmp_path / "pad")
    ns.register(Pad)
    np.testing.assert_array_equal(ns.load(tmp_path / "pad").render(), PAD.render())


def test_the_command_finds_an_instrument_by_its_entry_point(tmp_path):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    entries = "[neurosynth_jax.instruments]\npad = tests.toy_pad:Pad\n"
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(entries)
    PAD.save(tmp_path / "pad")
    status, _, err = python("-m", "neurosynth_jax.cli", "render", "pad", "out.wav", cwd=tmp_path)
    assert status == 0, err
    audio = ns.read_audio(tmp_path / "out.wav", sample_rate=8000)
    assert strongest_hz(audio, 8000) == pytest.approx(400, abs=1)
