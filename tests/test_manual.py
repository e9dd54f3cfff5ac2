"""The manual is true: its examples run, its links lead somewhere, and its reference is whole."""

import importlib
import inspect
import re
import shlex
import shutil
import socketserver

import flax.linen as linen
import jax
import librosa
import numpy as np
import onnxruntime
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax import dsp, losses, metrics, nn, systems
from neurosynth_jax.cli.main import build_parser
from neurosynth_jax.export.conversion import to_onnx
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.web import site
from tests.helpers import ROOT, hit, note_off, note_on, tone, write, write_midi

PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
REFERENCE = PAGES[ROOT / "docs/reference.md"]
PARTS = PAGES[ROOT / "docs/parts.md"]


def examples(language):
    fenced = re.compile(rf"```{language}\n(.*?)```", re.S)
    return [(path.stem, block) for path, text in PAGES.items() for block in fenced.findall(text)]


def commands(start):
    """By page, the words after `start` of each command that begins so."""
    found = {}
    for page, block in examples("sh"):
        for line in re.split(r"\n|&& ", block.replace("\\\n", " ")):
            if line.startswith(start):
                found.setdefault(page, []).append(shlex.split(line[len(start) :], comments=True))
    return found


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A working folder with every file that the examples name."""
    monkeypatch.chdir(tmp_path)
    for name in ("voice", "my_note", "a", "my_flute/a", "originals/a", "recordings/a", "takes/a"):
        write(tmp_path / f"{name}.wav", tone(220, amplitude=0.2))
    for name in ("b", "estimates/a", "recordings/b", "takes/b"):
        write(tmp_path / f"{name}.wav", tone(330, amplitude=0.2))
    for name in ("loop", "shaker", "conga"):
        write(tmp_path / f"{name}.wav", hit(), 48_000)
    shutil.copy("voice.wav", "humming.m4a")
    write_midi(tmp_path, [note_on(0, 66), note_off(1, 66)])
    for name, columns, first, last in (
        ("swell", "loudness", "-50", "-15"),
        ("path", "class.wood,class.mud", "1,0", "0,1"),
        ("pad", "x,y", "0,0", "1,1"),
    ):
        (tmp_path / f"{name}.csv").write_text(f"time,{columns}\n0,{first}\n1,{last}\n")
    for name, source in (
        ("mine/model", shipped()["flute"]),
        ("my_flute/model", shipped()["flute_48k"]),
        ("icgan-cpu/judge", ROOT / "tests/fixtures/models-1/judge.safetensors"),
    ):
        (tmp_path / "runs" / name).parent.mkdir(parents=True)
        shutil.copy(source, tmp_path / f"runs/{name}.safetensors")
    return tmp_path


@pytest.mark.extra
@pytest.mark.xdist_group("harmonic")
@pytest.mark.parametrize("page", commands("neurosynth "))
def test_a_page_s_commands_run(page, neurosynth, desk, monkeypatch):
    # Building and playing the site is left to the browser's tests.
    monkeypatch.setattr(site, "build_site", lambda *_: {site.INDEX: b"{}"})
    monkeypatch.setattr(socketserver.BaseServer, "serve_forever", lambda server: None)
    for words in commands("neurosynth ")[page]:
        status, out, err = neurosynth(*words)
        assert status == 0 and out, (words, err)
        for written in re.findall(r"Wrote (\S+\.wav)", out):
            assert soundfile.read(written)[0].std() > 1e-3, words


@pytest.mark.parametrize("page", commands("python -m experiments."))
def test_a_page_s_training_commands_name_real_configs_and_flags(page):
    for experiment, *words in commands("python -m experiments.")[page]:
        flags = dict(word.removeprefix("--").partition("=")[::2] for word in words)
        overrides = {k.partition(".")[2]: v for k, v in flags.items() if k.startswith("config.")}
        if flags.get("config", "configs/").startswith("configs/"):  # The others are run elsewhere.
            assert load_config(flags.get("config", "diverse"), overrides).preset
        source = (ROOT / f"experiments/{experiment}.py").read_text(encoding="utf-8")
        source += (ROOT / "neurosynth_jax/training/launch.py").read_text(encoding="utf-8")
        assert all(f'"{flag.partition(".")[0]}"' in source for flag in flags)


def run_python(page):
    """The names that a page's examples leave."""
    names = {"__name__": "__main__"}
    for block in (block for name, block in examples("python") if name == page):
        exec(block.replace(":quick", ":test"), names)
    return names


@pytest.mark.extra
@pytest.mark.parametrize(
    "page", ["README", "reference", "inverting", pytest.param("fader-rave", marks=pytest.mark.slow)]
)
def test_a_page_s_python_runs(page, desk):
    names = run_python(page)
    instruments = [x for x in names.values() if isinstance(x, ns.Instrument)]
    assert min(np.std(instrument.render()) for instrument in instruments) > 1e-4
    if page == "inverting":
        assert names["place"] == pytest.approx(0.85, abs=0.1) and names["slope"] > 0
        assert names["whole"][~names["known"]].std() == pytest.approx(names["sound"].std(), rel=0.3)
    if page == "README":
        np.testing.assert_allclose(names["found"].latents, [[0.4, 0.1, 0.2]], atol=0.01)


def test_the_example_of_the_parts_runs():
    assert 0 < run_python("parts")["error"] < np.inf


@pytest.mark.extra
def test_your_own_model_learns_inverts_plays_in_tune_and_exports(desk, monkeypatch, capsys):
    monkeypatch.setattr(systems, "_registered", {})
    names = run_python("your-own-model")
    trained, untrained, after, before = map(
        float, re.findall(r"(\S+) (?:trained|untrained|after|before)\b", capsys.readouterr().out)
    )
    assert trained < 0.6 * untrained
    assert after < 0.9 * before and after < 1.3 * trained

    tune, rate = soundfile.read("arpeggio.wav")
    for place, pitch in enumerate((60, 64, 67)):
        note = tune[round((place / 2 + 0.05) * rate) :][: rate // 4]
        f0_hz = np.median(librosa.yin(note, fmin=100, fmax=1000, sr=rate))
        assert librosa.hz_to_midi(f0_hz) == pytest.approx(pitch, abs=0.05)

    # The instrument's streaming form is the model that was trained.
    instrument, unseen = names["instrument"], names["notes"][32]
    again = instrument.render(instrument.encode(unseen), seconds=len(unseen) / rate)
    assert names["distance"](again, unseen) < 1.2 * after
    assert (desk / "exported/pluck.onnx").is_file()


LAYERS = {
    "elu": jax.nn.elu,
    "erf": jax.lax.erf,
    "exact gelu": lambda x: jax.nn.gelu(x, approximate=False),
    "exp2": jax.numpy.exp2,
    "layer norm": lambda x: linen.LayerNorm(use_bias=False, use_scale=False).apply({}, x),
    "softmax": jax.nn.softmax,
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_model_of_your_own_can_export_the_usual_layers(name):
    x = np.float32(np.random.default_rng(0).normal(size=(6, 4)))
    model = to_onnx(lambda inputs: {"y": LAYERS[name](inputs["x"])}, {"x": x})
    (found,) = onnxruntime.InferenceSession(model).run(None, {"x": x})
    np.testing.assert_allclose(found, LAYERS[name](x), atol=1e-5)


def test_the_commands_that_need_a_sound_card_parse():
    ((_, block),) = examples("console")
    lines = [shlex.split(line, comments=True)[1:] for line in block.splitlines()]
    assert {build_parser().parse_args(words).model for words in lines} - {""} <= set(shipped())


def test_no_python_example_is_left_out():
    elsewhere = {"export", "swapping-parts", "your-own-system"}  # test_export, test_own_parts
    tested = {"README", "reference", "fader-rave", "inverting", "parts", "your-own-model"}
    assert {page for page, _ in examples("python")} == tested | elsewhere


def test_every_link_leads_somewhere():
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", PAGES[path], re.M)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            found = (path.parent / target).resolve() if target else path
            assert found.exists() and (not anchor or anchor in anchors(found)), (
                path,
                target,
                anchor,
            )


def test_the_reference_has_every_command_and_flag():
    (choices,) = (x.choices for x in build_parser()._actions if x.dest == "command")
    for name, parser in choices.items():
        flags = {flag for action in parser._actions for flag in action.option_strings}
        assert f"`{name} " in REFERENCE
        assert not {x for x in flags - {"-h", "--help"} if not re.search(rf"{x}\b", REFERENCE)}


def test_the_public_names_are_those_of_the_reference():
    exporting = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in ROOT.glob("neurosynth_jax/**/*.py")
        if "\n__all__" in path.read_text(encoding="utf-8")
    ]
    assert {ns.__name__, metrics.__name__} < set(exporting)
    for module in exporting:
        page = PARTS if module in (dsp.__name__, nn.__name__, losses.__name__) else REFERENCE
        assert f"`{module}`" in page
        for name in importlib.import_module(module).__all__:
            assert re.search(rf"`{name}[`(]", page), name
    members = REFERENCE.partition("| On an `Instrument`")[2].partition("\n\n")[0]
    violin = ns.load("violin")
    for row in members.splitlines()[2:]:
        assert all(hasattr(violin, x) for x in re.findall(r"`(\w+)[^`]*`", row.split("|")[1])), row


def test_the_parts_have_the_arguments_that_their_page_lists():
    parts = {name: getattr(x, name) for x in (dsp, nn, losses) for name in x.__all__}
    for name, part in (parts | {"ns.fit": ns.fit, "ns.invert": ns.invert}).items():
        listed = re.search(rf"`{name}\((.*?)\)`", PARTS)[1]
        actual = [x for x in inspect.signature(part).parameters if x not in ("parent", "name")]
        assert listed == "..." or re.findall(r"(?:^|, )([a-z]\w*)", listed) == actual, name
