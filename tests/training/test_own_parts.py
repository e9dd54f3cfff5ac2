"""Parts and systems from outside the package: the manual's examples, and what can go wrong."""

import json
import re
import signal
import time
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import neurosynth_jax as ns
from neurosynth_jax import parts
from neurosynth_jax.optim.descent import descend
from neurosynth_jax.training import digests, journal, loop
from neurosynth_jax.training.optimizers import named_optimizer, warm_cosine
from neurosynth_jax.training.train import check
from tests import helpers
from tests.helpers import ROOT, config_of, python, snr_db, start_python, tone, trainer_of, write

pytestmark = pytest.mark.filterwarnings("ignore:the error stayed")


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch):
    """A working folder with the manual's config files. Parts are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    for page in ("swapping-parts", "your-own-system"):
        text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
        for name, code in re.findall(r"as `(\w+\.py)`.*?```python\n(.*?)```", text, re.S | re.I):
            Path(name).write_text(code, encoding="utf-8")
    yield
    for name in parts.outside_parts(list(parts._parts)):
        del parts._parts[name]


def edit(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), encoding="utf-8")


def test_finer_learns_in_the_main_job_and_its_model_needs_the_part(tones, neurosynth):
    def train(**changes):
        return ns.train(
            ns.load_config("finer.py:test", helpers.tone_overrides(tones, **changes)), "run"
        )

    assert train()["metrics"]["snr_db"] > 10 and Path("run/report.html").is_file()
    instrument = ns.load("run")
    assert "Dense_0" in instrument.weights["network"] and instrument.settings.options == (
        ("bend", 1),
    )
    high = tone(450, seconds=helpers.TONE_SECONDS, rate=helpers.TONE_RATE)
    assert snr_db(high, instrument.render(instrument.encode(high))) > 10

    edit("finer.py", "def get_config", "# A remark changes nothing.\ndef get_config")
    assert train(train__steps=601)["step"] == 601
    with pytest.raises(ns.UserError, match=r"model\.bend was 1\.0"):
        train(train__steps=602, model__bend=0.5)
    edit("finer.py", "jnp.sin", "jnp.cos")
    with pytest.raises(ns.UserError, match="the code of finer changed"):
        train(train__steps=602)
    del parts._parts["finer"]
    status, _, err = neurosynth("render", "run", "a.wav")
    assert status == 2 and "register_part('finer'" in err


@pytest.mark.extra
def test_a_gru_decodes_in_tone_transfer_streams_and_exports():
    results = ns.train(ns.load_config("gru.py:test"), "run")
    first, *_, last = (x["held_out_loss"] for x in journal.read_rows(Path("run")))
    assert last < 0.8 * first and results["metrics"]["pitch_accuracy"] > 0.9
    instrument, pitch = ns.load("run"), np.linspace(60, 72, 300)
    stream = instrument.stream()
    blocks = np.concatenate([stream.process({"pitch": x}) for x in np.split(pitch, 30)])
    assert (
        snr_db(instrument.render({"pitch": pitch})[: -stream.latency], blocks[stream.latency :])
        > 60
    )
    assert "GRU_0" in instrument.weights["decoder"] and ns.export_onnx({"gru": instrument}, "out")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ns.nn.GRU(self.channels)(x)", "jnp.cumsum(x, 0)", "forgets its past"),
        ("causal=True", "causal=False, layers=1", "sees over 2 frames"),
    ],
)
def test_a_decoder_that_would_not_join_its_blocks_is_refused(old, new, cause):
    edit("gru.py", old, new)
    edit("gru.py", "import flax", "import jax.numpy as jnp\nimport flax")
    with pytest.raises(ns.UserError, match=cause):
        check(ns.load_config("gru.py:test"))


@pytest.mark.extra
def test_a_spectral_discriminator_trains_in_fader_rave():
    changes = {"data.count": 8, "train.representation_steps": 10, "train.steps": 20}
    config = ns.load_config("spectral.py:test", changes | {"train.log_every": 1})
    ns.train(config, "run")
    first, *_, last = (x["discriminator"] for x in journal.read_rows(Path("run"))[10:])
    assert last < first and Path("run/report.html").is_file()
    assert json.loads(Path("run/config.json").read_bytes())["code"].keys() == {
        "the code of spectral"
    }


def test_a_loss_and_an_optimiser_get_the_keys_that_the_config_adds(tones):
    def first_step(**changes):
        trainer = trainer_of(
            ns.load_config("robust.py:test", helpers.tone_overrides(tones, **changes))
        )
        _, state, metrics = next(trainer.steps())
        return float(metrics["loss"]), np.abs(state["params"]["network"]["sine_0"]["bias"]).mean()

    # Far from zero, Huber's loss is in proportion to δ.
    (small, plain), (large, decayed) = (
        first_step(loss__delta=1e-4),
        first_step(loss__delta=2e-4, optimizer__weight_decay=0.5 / (0.03 * 3e-4)),
    )
    assert large / small == pytest.approx(2, rel=0.01)
    assert decayed / plain == pytest.approx(0.5, rel=0.01)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_optimiser_of_optax_goes_downhill_under_a_schedule():
    names = [k for k, x in vars(optax).items() if getattr(x, "__module__", "").endswith(".alias")]
    for name in set(names) - {"MaskOrFn"}:
        optimizer = named_optimizer({"name": name}, warm_cosine(0.01, 100))
        start = {"w": jnp.ones((2, 2))}

        def steps(params, optimizer=optimizer):
            states = {"w": optimizer.init(params["w"])}
            for _ in range(2):
                params, states, _ = descend(
                    {"w": optimizer}, lambda x: jnp.sum(x["w"] ** 2), params, states
                )
            return params["w"]

        assert jnp.mean(jax.jit(steps)(start) ** 2) < 1, name


class Wrapped(nn.Module):
    """One of ours, inside a module that the system does not know."""

    inner: str
    settings: object = None
    shape: object = None
    outputs: int = 0

    @nn.compact
    def __call__(self, *inputs):
        values = {"settings": self.settings, "shape": self.shape, "width": 8}
        return parts.bind("model.inner", self.inner, values)()(*inputs)


@pytest.mark.parametrize(
    ("spec", "key"),
    [
        ("diverse:test,framed", "model.network"),
        ("harmonic:test", "model.network"),
        ("fader_rave:test", "model.decoder"),
        ("icgan:test", "model.generator"),
        ("icgan:test", "loss.critic"),
        ("sound_model:test", "model.network"),
    ],
)
@pytest.mark.extra
def test_each_other_network_can_be_swapped(spec, key, monkeypatch):
    config = config_of(spec, data__count=2).unlock()
    check(config)
    section, field = key.split(".")
    config[section].update({"inner": config[key], field: "wrapped"})
    ns.register_part("wrapped", Wrapped)
    if "loss" in config:
        config.loss.reconstruction = "l1"
        ns.register_part("l1", lambda estimate, target: jnp.mean(abs(estimate - target)))
    trainer = trainer_of(config)
    state = trainer.initial_state()
    assert len(trainer.instrument(state).render(seconds=0.1)) == 1600
    if config.system != "sound_model":  # Whose batches come from its GAN.
        step = loop.parallelize(trainer.stages()[0].update, jax.devices()[:1])
        assert step.eval_shape(state, trainer.stages()[0].batch(0, slice(None)), 0, 0)[1]


@pytest.mark.parametrize(
    ("key", "part", "cause"),
    [
        ("loss__reconstruction", lambda estimate, target: estimate - target, r"returns \(250,\)"),
        ("loss__reconstruction", lambda estimate, target, gamma: 0.0, r"add loss\.gamma"),
        ("model__architecture", abs, "is no network"),
        ("model__architecture", nn.Dense, r"add model\.features"),
        ("optimizer__name", lambda learning_rate: None, "optimizer"),
    ],
)
def test_a_part_that_does_not_fit_is_named(tones, key, part, cause):
    ns.register_part("mine", part)
    with pytest.raises(ns.UserError, match=cause):
        ns.train(helpers.tone_config(tones, **{key: "mine"}), "run")


def test_our_names_cannot_be_taken_and_an_unknown_one_is_refused():
    with pytest.raises(ns.UserError, match="'adma', which is not registered"):
        check(config_of("diverse", optimizer__name="adma"))
    check(config_of("diverse"))
    with pytest.raises(ns.UserError, match="another name"):
        ns.register_part("pcinr", Wrapped)


def test_the_digest_of_code_follows_what_it_uses_and_nothing_else():
    def digest(source):
        names = {"__name__": "mine"}
        exec("import flax.linen as nn\n" + source, names)
        return digests.of_code(names["Part"])

    source = (
        "GAIN, UNUSED = 2, 3\ndef act(x): return GAIN * nn.relu(x)\n"
        "class Part(nn.Module):\n    size: int = 4\n    @nn.compact\n"
        "    def __call__(self, x): return act(nn.Dense(self.size)(x))\n"
    )
    changes = [("2, 3", "5, 3"), ("relu", "tanh"), ("= 4", "= 6"), ("(self.size)", "(1)")]
    assert len({digest(source.replace(*x)) for x in [("", ""), *changes]}) == 5
    assert digest("\n\n" + source.replace("2, 3", "2, 7")) == digest(source)


@pytest.mark.extra
def test_the_gan_resumes_after_sigkill_and_equals_itself_on_four_devices(tones):
    assert len(Path("gan.py").read_text(encoding="utf-8").splitlines()) < 100
    command = ["-m", "experiments.train", "--config=gan.py", f"--data={tones}"]
    command += ["--config.train.steps=30", "--config.train.log_every=1"]
    process = start_python(
        *command, "--workdir=broken", "--config.train.checkpoint_seconds=0", cwd="."
    )
    while process.poll() is None and not Path("broken/checkpoints/3").exists():
        time.sleep(0.005)
    process.kill()
    assert (process.wait(), process.communicate()[1][-500:])[0] == -signal.SIGKILL
    for workdir, count in (("broken", 1), ("one", 1), ("four", 4)):
        status, out, err = python(*command, f"--workdir={workdir}", devices=count, cwd=".")
        assert status == 0 and f"Devices: {count} ×" in out, err
        assert ("Resuming from step" in out) == (workdir == "broken")
    for name in ("model.safetensors", "metrics.jsonl"):
        assert Path("broken", name).read_bytes() == Path("one", name).read_bytes()
    ns.load_config("gan.py")
    assert snr_db(ns.load("one").render(), ns.load("four").render()) > 50
    rows = journal.read_rows(Path("one"))
    assert (
        rows[-1]["critic"] < rows[0]["critic"] and "<audio" in Path("one/report.html").read_text()
    )


def test_fit_on_a_folder_logs_validation_curves_and_audio(capsys):
    for number in range(10):
        write(Path(f"recordings/{number}.wav"), tone(200 + 37 * number, amplitude=0.2))
    page = (ROOT / "docs/your-own-system.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    curve = [
        x["validation_snr_db"]
        for x in journal.read_rows(Path("runs/mine"))
        if "validation_loss" in x
    ]
    assert len(curve) == 20 and curve[-1] > max(curve[0], 9) + 3  # The noise alone gives 9 dB.
    assert f"validation_snr_db {curve[-1]:.4g}" in capsys.readouterr().out
    (events,) = Path("runs/mine/tensorboard").iterdir()
    assert events.read_bytes().count(b"RIFF") == events.read_bytes().count(b"validation_loss") == 20
