"""`fit`, `invert` and `register`, as a researcher calls them."""

import contextlib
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
    more = {"w": jnp.zeros(3), "v": X}
    for change in ({"data": {"x": X, "y": -Y}}, {"batch_size": 4}, {"params": more}):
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


def scaled_loss(scales):
    """Its constant lies in a nested computation."""
    return lambda *arguments: jax.jit(lambda *x: (noisy_loss(*x) * scales).sum())(*arguments)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"loss": lambda *x: abs(scaled_loss(np.ones(2000))(*x))}, "the loss"),
        ({"loss": scaled_loss(np.r_[np.ones(1000), 2, np.ones(999)])}, "the loss"),
        ({"optimizer": optax.adam(0.1000001)}, "the optimizer or its learning rate"),
        ({"optimizer": optax.adam(optax.piecewise_constant_schedule(0.1, {9: 2}))}, "optimizer"),
        ({"optimizer": optax.adamax(0.1)}, "the optimizer"),
        ({"params": {"w": jnp.ones(3)}}, "the initial params"),
        ({"steps": 6}, "step 7, beyond the 6"),
    ],
)
def test_fit_names_what_has_changed_and_leaves_the_run_as_it_was(tmp_path, change, cause):
    def same():  # New objects each time, as in a new process.
        return {"loss": scaled_loss(np.ones(2000)), "optimizer": optax.adam(0.1), "steps": 7}

    first = fit(**same(), workdir=tmp_path)
    record = (tmp_path / "config.json").read_bytes()
    with pytest.raises(ns.UserError, match=cause):
        fit(**same() | change, workdir=tmp_path)
    assert (tmp_path / "config.json").read_bytes() == record
    np.testing.assert_array_equal(fit(**same(), workdir=tmp_path)["w"], first["w"])


def test_fit_notices_a_rate_in_the_optimizer_s_state_and_goes_on_when_told_to(tmp_path):
    adam = optax.inject_hyperparams(optax.adam)
    fit(optimizer=adam(0.1), steps=2, workdir=tmp_path)
    record = tmp_path / "config.json"
    record.write_text(record.read_text().replace(f'"jax": "{jax.__version__}"', '"jax": "0.1"'))
    with pytest.raises(ns.UserError, match=r"optimizer.*assume_same.*jax was 0\.1"):
        fit(optimizer=adam(0.2), steps=3, workdir=tmp_path)
    fit(optimizer=adam(0.2), steps=3, workdir=tmp_path, assume_same=True)
    fit(optimizer=adam(0.2), steps=4, workdir=tmp_path)


def test_fit_resumes_any_pytree(tmp_path):
    def loss(params, example, key):
        return sum(jnp.sum(abs(x - example["y"]) ** 2) for x in jax.tree.leaves(params)).real

    params = {"enc-w": 1.0, "enc": {"w": 2.0}, "empty": np.zeros((0, 3)), "none": None}
    params |= {"half": jnp.ones(2, jnp.bfloat16), "complex": [np.complex64(1j)], "a/b.c": ({},)}
    fit(loss, params, steps=3, workdir=tmp_path)
    resumed, unbroken = (fit(loss, params, steps=6, workdir=x) for x in (tmp_path, None))
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_invert_names_the_target_and_the_step_of_a_nan(wrap):
    def latents(initial):
        return invert(jnp.sqrt, np.ones((2, 3)), initial).latents

    with pytest.raises(Exception, match="target 1 is not finite at step 1") as raised:
        jax.block_until_ready(wrap(latents)(np.float32([[1, 1, 1], [1, 0, 1]])))
    assert isinstance(raised.value, ns.UserError) or wrap is jax.jit
    with contextlib.suppress(Exception):  # JAX would report it again at the exit.
        jax.effects_barrier()
