import librosa
import numpy as np
import soundfile

from benchmarks import web
from tests.helpers import tone


def voiced(hz, seconds):
    return sum(tone(k * hz, seconds=seconds, amplitude=0.2 / k) for k in (1, 2, 3))


def result_of(page, lane="#result"):
    return soundfile.read(web.download(page, lane), dtype="float32")


def trouble(page, text):
    message = page.locator("#news.trouble", has_text=text)
    message.wait_for()
    return message


def listen(page, samples=16_384):
    """The latest samples of the output, once something sounds at their start, and its rate."""
    for _ in range(300):
        page.wait_for_timeout(100)
        if (
            np.abs(audio := np.array(page.evaluate(f"heard({samples})")))[
                : 500 if samples <= 16_384 else 8192
            ].max()
            > 1e-3
        ):
            return audio, page.evaluate("tap.context.sampleRate")
    raise AssertionError("nothing sounded")


def pitch_of(audio, rate):
    found = librosa.yin(audio, fmin=60, fmax=1500, sr=rate, frame_length=4096)
    return librosa.hz_to_midi(np.median(found))


def patch_script(page, name, usual, other):
    """Loads the page again with a change to one script."""

    def changed(route):
        script = route.fetch().text()
        assert usual in script
        route.fulfill(body=script.replace(usual, other), content_type="text/javascript")

    page.context.route(f"**/{name}*", changed)
    page.reload()
    page.locator("#download").wait_for()


def with_speed(page, usable_share):
    """The player counts its voices by the machine's speed, which is not under test."""
    patch_script(page, "worker.js", "USABLE_SHARE = 0.6;", f"USABLE_SHARE = {usable_share};")
