"""The two threads of live playing: the audio callback, and the loop that renders for it."""

import atexit
import contextlib
import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from neurosynth_jax.errors import UserError
from neurosynth_jax.live.devices import Card, Port, portaudio
from neurosynth_jax.live.microphone import Microphone
from neurosynth_jax.live.player import Player

_IDLE_SECONDS = 0.0005
_SWITCH_SECONDS = 0.0002  # The longest that the callback waits for the interpreter.
_WATCH_SECONDS, _STALLED_SECONDS = 0.25, 2.0
_FADE_SECONDS = 0.06
_KNEE = 0.9


def soft_limit(audio: np.ndarray) -> np.ndarray:
    """Leaves all under `_KNEE` alone, and bends the rest to stay under full scale."""
    plain = np.clip(audio, -_KNEE, _KNEE)
    return plain + (1 - _KNEE) * np.tanh((audio - plain) / (1 - _KNEE))


class Session:
    def __init__(self, card: Card, player: Player, microphone: Microphone | None) -> None:
        self._card, self._player, self._microphone = card, player, microphone
        self._blocks, self._underflows = 0, 0

    def report(self) -> str:
        """How many blocks lacked sound, by their two causes."""
        late = self._player.dropouts + (self._microphone.dropouts if self._microphone else 0)
        text = f"Stopped, with {late + self._underflows} dropouts"
        if late or self._underflows:
            text += (
                f": {late} from late rendering (play fewer notes), and {self._underflows} from a "
                "late callback (close other programs, or try a larger --block)"
            )
        return text

    def _callback(self, *arguments: Any) -> None:
        *heard, output, samples, _, status = arguments
        audio = self._player.mix(samples)
        if self._microphone:
            audio = audio + self._microphone.exchange(heard[0][:, 0])
        output[:] = soft_limit(audio)[:, None]
        self._blocks += 1
        self._underflows += status.output_underflow and bool(audio.any())

    def run(self, port: Port | None, *, block: int, on_start: Callable[[], None]) -> None:
        """Plays until Ctrl-C, or until a device is gone, and then fades out."""
        with _prompt_interpreter(), self._stream(block) as stream:
            on_start()
            try:
                self._serve(port, stream)
            finally:
                self._player.stop_all()
                time.sleep(_FADE_SECONDS)

    @contextlib.contextmanager
    def _stream(self, block: int) -> Iterator[Any]:
        audio, card = portaudio(), self._card
        options = {"samplerate": card.sample_rate, "blocksize": block, "latency": "low"}
        options |= {"callback": self._callback, "dither_off": True, "extra_settings": card.settings}
        try:
            if card.input is None:
                stream = audio.OutputStream(device=card.output, channels=card.channels, **options)
            else:
                both = {"device": (card.input, card.output), "channels": (1, card.channels)}
                stream = audio.Stream(**both, **options)
            stream.start()
        except audio.PortAudioError as error:
            raise UserError(
                f"cannot open {card.name} ({error.args[0]}): close what else uses it"
            ) from None
        try:
            yield stream
        finally:
            _close(stream)

    def _serve(self, port: Port | None, stream: Any) -> None:
        player, microphone = self._player, self._microphone
        watched = moved = time.monotonic()
        blocks = self._blocks
        while True:
            for message in port.messages() if port else ():
                player.take(message)
            if microphone:
                microphone.edits = player.keys.edits
            if not ((microphone and microphone.work()) or player.work()):
                time.sleep(_IDLE_SECONDS)
            if (now := time.monotonic()) > watched + _WATCH_SECONDS:
                moved, watched, blocks = now if self._blocks > blocks else moved, now, self._blocks
                if not stream.active or now > moved + _STALLED_SECONDS:
                    raise UserError(f"{self._card.name} is gone: connect it, and start again")
                if port and port.is_gone:
                    raise UserError(f"{port.name} is gone: connect it, and start again")


def _close(stream: Any) -> None:
    """Closes the stream. Once its JACK server has gone, PortAudio hangs here and at exit."""
    closing = threading.Thread(target=stream.close, daemon=True)
    closing.start()
    closing.join(_STALLED_SECONDS)
    if closing.is_alive():
        atexit.register(os._exit, 2)  # It runs before the handlers that were registered earlier.


@contextlib.contextmanager
def _prompt_interpreter() -> Iterator[None]:
    """Keeps Python from holding up the callback, by long turns or a search of all its objects."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.collect()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(usual)
