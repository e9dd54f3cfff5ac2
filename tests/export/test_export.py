import hashlib
import http.client
import io
import json
import re
import subprocess
import sys
import tarfile
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.export import bundle, operators
from neurosynth_jax.export.conversion import to_onnx
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.model import Decoder
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.web import runtime
from neurosynth_jax.web.cache import remembered_site
from neurosynth_jax.web.server import make_server
from tests.helpers import ROOT, strongest_hz
from tests.toy_pad import PAD, Pad

FUNCTIONS = {
    "batched product": lambda x: jnp.einsum("abc,dcb->bda", x, x.transpose(0, 2, 1) + 1),
    "rounding at ties": lambda x: jnp.round(jnp.floor(4 * x) / 2),
    "negative padding": lambda x: jax.lax.pad(x, 7.0, [(1, -1, 0), (0, 2, 0), (-1, 0, 0)]),
    "strides and reversal": lambda x: jax.lax.slice(x[::-1], (0, 1, 0), (2, 3, 4), (1, 1, 3)),
    "sums": lambda x: jax.lax.cumsum(x, 1, reverse=True) * x.max(2, keepdims=True) - x.min(),
    "nested scans": lambda x: jax.lax.scan(
        lambda c, row: (c * x[0, 0] + jax.lax.map(jnp.tanh, row, batch_size=2).sum(0), c),
        x[1, 1],
        x,
    )[1],
    "indexing": lambda x: jnp.tile(x, (1, 2, 1))[:, (x[0, 0] > 0).astype(jnp.int32) - 2],
    "choices": lambda x: jnp.where(
        (x > 0) & ~(x >= 1), jax.nn.softplus(x), jnp.arange(4.0)[None, None] ** 3
    ),
    "branches": lambda x: jax.lax.map(lambda r: jax.lax.cond(r[0, 0] > 0, jnp.exp, jnp.abs, r), x),
    "placement": lambda x: jnp.subtract(*jax.device_put((x, 2 * x))),
    "real FFT": lambda x: (lambda s: s.real + 2 * s.imag)(
        jnp.fft.rfft(jnp.tile(x, 4) * x[0, 0, 0] + np.arange(16.0)[None, None] / 9)
    ),
    "convolution": lambda x: jax.lax.conv_general_dilated(
        x, x.reshape(2, 2, 6), (1,), [(3, 1)], None, (2,), ("NWC", "WIO", "NWC"), 2
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_converts_exactly(name):
    x = np.float32(np.random.default_rng(0).normal(size=(2, 3, 4)))
    model = to_onnx(lambda inputs: {"y": FUNCTIONS[name](inputs["x"])}, {"x": x})
    (found,) = onnxruntime.InferenceSession(model).run(None, {"x": x})
    np.testing.assert_allclose(found, jax.jit(FUNCTIONS[name])(x), atol=1e-5, strict=True)


def test_a_graph_that_differs_or_cannot_be_made_is_refused(monkeypatch, neurosynth, run, tmp_path):
    class Sorted(Pad):
        def step(self, state, controls, noise):
            return state, jnp.sort(super().step(state, controls, noise)[1])

    with pytest.raises(ns.UserError, match="no form here for JAX's sort"):
        bundle.export(Sorted(PAD.settings, {}), "a")
    monkeypatch.setitem(operators.RULES, "round", lambda graph, _, x: graph.add("Floor", x))
    status, _, err = neurosynth("export", run, "--onnx", tmp_path / "out")
    assert status == 2 and "differs from JAX's" in err and not (tmp_path / "out").exists()


def test_the_check_sees_a_note_that_is_never_let_go(monkeypatch):
    monkeypatch.setitem(operators.RULES, "ge", lambda graph, _, a, b: graph.add("Equal", a, a))
    with pytest.raises(ns.UserError, match="differs from JAX's"):
        bundle.export(ns.load("notes"), "notes")


@pytest.mark.parametrize("architecture", ["parallel", "mfn", "tcnn"])
def test_every_pcinr_architecture_exports(architecture):
    sizes = {"window": 200, "layers": 2, "width": 8, "latent_size": 4, "mapping_width": 4}
    settings = Settings(architecture=architecture, **sizes)
    network = jax.jit(Decoder(settings).initial_params)(jax.random.key(0))
    weights = {"network": network, "latents": np.ones((1, 4), np.float32), "gain": np.float32(1)}
    assert set(bundle.export(PcinrInstrument(settings, weights), "a")) == {"a.onnx", "a.json"}


def test_the_manual_s_dozen_lines_play_an_export(neurosynth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert neurosynth("export", "violin_48k", "notes", "--onnx", "exported")[0] == 0
    for name in ("violin_48k", "notes"):
        assert sum(path.stat().st_size for path in tmp_path.glob(f"exported/{name}.*")) < 4e6
    manual = (ROOT / "docs/export.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", manual, re.S)[1], {})
    audio, rate = soundfile.read("a.wav")
    assert strongest_hz(audio, rate) / 440 == pytest.approx(
        round(strongest_hz(audio, rate) / 440), 1e-3
    )
    assert 20 * np.log10(audio.std()) == pytest.approx(-20, abs=0.5)


def test_the_shipped_instruments_fit_their_budget():
    assert len(shipped()) == 19 and sum(path.stat().st_size for path in shipped().values()) < 20e6
    assert max(path.stat().st_size for name, path in shipped().items() if "48k" in name) < 2.5e6
    demos = {path.stem: path.stat().st_size for path in ROOT.glob("docs/demos/*")}
    assert demos.keys() == shipped().keys() and sum(demos.values()) < 2e6


def test_an_export_replaces_an_earlier_one_but_no_other_file(neurosynth, run, tmp_path):
    assert [neurosynth("export", run, "--onnx", tmp_path)[0] for _ in "12"] == [0, 0]
    description = tmp_path / f"{run.name}.json"
    assert sorted(json.loads(description.read_text())["presets"]) == ["high", "low", "middle"]
    description.write_text("{}")
    status, _, err = neurosynth("export", run, "--onnx", tmp_path)
    assert status == 2 and "of its own" in err and description.read_text() == "{}"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["export", "violin"], "--onnx --web --sfz is required"),
        (["export", "violin", "Violin", "--onnx", "a"], "two models are called violin"),
        (["export", "violin", "--onnx", "a", "--like", "b.wav"], "try notes"),
        (["serve", "--port", "99999"], "--port is 99999"),
    ],
)
def test_a_mistake_is_named(neurosynth, arguments, cause):
    status, _, err = neurosynth(*arguments)
    assert status == 2 and cause in err


def test_the_server_gives_the_site_and_nothing_else():
    with make_server({"index.html": b"Hello", "a.wasm": b"0"}, port=0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def get(path, **headers):
            connection = http.client.HTTPConnection(*server.server_address)
            connection.request("GET", path, headers=headers)
            answer = connection.getresponse()
            return answer.status, answer.getheader("Content-Type"), answer.read()

        assert server.server_address[0] == "127.0.0.1"
        assert get("/?a=1")[2] == b"Hello" and get("/a.wasm")[1] == "application/wasm"
        assert get("/pyproject.toml")[0] == get("/../pyproject.toml")[0] == 404
        assert get("/", Host="elsewhere.invalid")[0] == 403
        server.shutdown()


def test_a_job_takes_a_file_from_the_page_alone_and_ends_when_that_leaves():
    ended = threading.Event()

    def job(path):
        try:
            yield 50
            while path.read_bytes() == b"long":
                yield 60
            if path.read_bytes() == b"bad":
                raise ns.UserError(f"{path} is bad")
            return path.read_bytes().upper()
        finally:
            ended.set()

    with make_server({}, port=0, jobs={"a": job}) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def post(body, path="/a", **headers):
            connection = http.client.HTTPConnection(*server.server_address)
            own = {"Origin": f"http://127.0.0.1:{server.server_port}"}
            connection.request("POST", path, body, own | headers)
            return connection.getresponse()

        with post(b"long") as answer:
            assert answer.read(2) == bytes([50, 60]) and not ended.is_set()
        assert ended.wait(10)
        assert post(b"good").read() == b"2\xffGOOD"
        assert post(b"bad").read().decode("utf-8", "ignore") == f"2{Path('…/recording')} is bad"
        assert post(b"", Origin="http://elsewhere.invalid").status == 403
        assert post(b"", "/b").status == 404
        assert post(b"", **{"Content-Length": str(10**9)}).status == 413
        server.shutdown()


def test_the_runtime_is_checked_cached_and_fetched_again_if_damaged(monkeypatch, tmp_path, cache):
    def publish(content):
        with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
            entry = tarfile.TarInfo("package/dist/a.mjs")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))

    copy = f"import shutil; shutil.copy({str(tmp_path / 'a.tgz')!r}, '.')"
    monkeypatch.setattr(runtime, "_npm", lambda: [sys.executable, "-c", copy])
    monkeypatch.setattr(runtime, "_SHA256", {"a.mjs": hashlib.sha256(b"right").hexdigest()})
    with pytest.raises(ns.UserError, match="check the network"):
        runtime.runtime_files()
    publish(b"wrong")
    with pytest.raises(ns.UserError, match="wrong hash"):
        runtime.runtime_files()
    publish(b"right")
    assert runtime.runtime_files() == {"a.js": b"right"}
    next(cache.rglob("a.mjs")).write_bytes(b"damaged")
    assert runtime.runtime_files() == {"a.js": b"right"}
    (tmp_path / "a.tgz").unlink()
    assert runtime.runtime_files() == {"a.js": b"right"}


@pytest.mark.extra
def test_the_machines_npm_is_preferred_and_pip_alone_has_one(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert subprocess.check_output([*runtime._npm(), "--version"])[:1].isdigit()
    (tmp_path / "npm").touch(mode=0o755)
    assert runtime._npm() == [str(tmp_path / "npm")]


@pytest.mark.extra
def test_footsteps_and_winds_export_with_their_gestures_and_aliases():
    steps, winds = (
        json.loads(bundle.export(ns.load(x), "a")["a.json"]) for x in ("footsteps", "winds")
    )
    assert np.shape(steps["gestures"]["class.snow"]) == (8, 100) and not steps["streams"]
    assert winds["controls"]["y"]["alias"] == {"target": "pitch", "low": 64, "high": 76}


def test_the_check_sees_a_fault_in_a_model_that_draws_its_samples(monkeypatch):
    monkeypatch.setitem(operators.RULES, "tanh", lambda graph, _, x: graph.add("Softsign", x))
    with pytest.raises(ns.UserError, match="differs from JAX's"):
        bundle.export(ns.load("winds"), "winds")


def test_a_site_of_shipped_instruments_is_built_once(tmp_path):
    built = []

    def site(**models):
        return remembered_site(models, lambda: built.append(1) or {"a/b.js": bytes([len(built)])})

    (own := tmp_path / "own.safetensors").write_bytes(shipped()["flute"].read_bytes())
    found = [site(a=shipped()[x])["a/b.js"][0] for x in ("flute", "flute", "violin", "flute")]
    assert found == [1, 1, 2, 1] and site(a=own) != site(a=own)
