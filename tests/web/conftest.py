"""A page in Chromium. Each test also fails on a console error or a foreign request."""

import pytest

import neurosynth_jax as ns
from benchmarks import web
from neurosynth_jax import train
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.web.site import build_site
from tests.helpers import write
from tests.toy_pad import PAD
from tests.web.helpers import voiced

STAND_INS = """
const play = Audio.prototype.play;
HTMLMediaElement.prototype.play = function () { return play.call((window.played = this)); };
window.midiInput = {};
navigator.requestMIDIAccess = async () => ({ inputs: new Map([["a", window.midiInput]]) });
"""


@pytest.fixture(scope="package")
def instruments(tmp_path_factory, runtime):
    workdir = tmp_path_factory.mktemp("fresh")
    overrides = {"data.sample_rate": 22_050, "train.steps": 30, "data.phrases": 1}
    with runtime():
        train(load_config("tone_transfer:test,noncausal", overrides), workdir)
    shipped = {
        "violin": ns.load("violin"),
        "notes": ns.load("notes"),
        "percussion": ns.load("percussion"),
    }
    shipped |= {
        "footsteps": ns.load("footsteps").with_vocoder("griffin-lim"),
        "winds": ns.load("winds"),
        "sounds": ns.load("sounds"),
    }
    return (
        shipped
        | {"<i>fresh</i>": ns.load(workdir), "pad": PAD}
        | {name: ns.load(name) for name in ("cello_48k", "notes_48k")}
    )


@pytest.fixture(scope="package")
def address(instruments, runtime):
    presets = {"notes": {"<b>mine</b>": instruments["notes"].draw(1)}}
    with runtime(), web.hosting(build_site(instruments, presets)) as found:
        yield found


@pytest.fixture(scope="package")
def chromium(tmp_path_factory):
    sung = write(tmp_path_factory.mktemp("microphone") / "a.wav", voiced(220, 5))
    with web.chromium(sung) as started:
        yield started


@pytest.fixture
def page(chromium, address):
    page = web.new_page(chromium)
    page.requests, page.errors = [], []
    page.context.on("request", lambda request: page.requests.append(request.url))
    page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.add_init_script(STAND_INS)
    page.goto(address)
    page.locator("#download").wait_for()
    web.settle(page)
    yield page
    page.context.close()
    assert not page.errors
    site = address.removesuffix("index.html")
    assert all(url.startswith((site, "blob:")) for url in page.requests)
