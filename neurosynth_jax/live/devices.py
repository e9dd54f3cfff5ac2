"""Sound cards through PortAudio, and MIDI ports through RtMidi."""

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from neurosynth_jax.errors import UserError, listed, missing_extra

PORT_NAME = "neurosynth"
_LIST = "neurosynth live --list names those that there are"


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise missing_extra("playing live", "live") from None
    except (OSError, ImportError) as error:
        package = "libportaudio2" if name == "sounddevice" else "libasound2"
        raise UserError(
            f"{error}: install it, on Debian and Ubuntu by apt install {package}"
        ) from None


@contextlib.contextmanager
def quiet_drivers() -> Iterator[None]:
    """Drops what ALSA and JACK print while they are probed. Python's own messages still show."""
    sys.stderr.flush()
    with contextlib.ExitStack() as stack:
        original = stack.enter_context(os.fdopen(os.dup(2), "w", buffering=1, errors="replace"))
        if sys.stderr is sys.__stderr__:
            stack.enter_context(contextlib.redirect_stderr(original))
        stack.callback(os.dup2, original.fileno(), 2)
        os.dup2(stack.enter_context(Path(os.devnull).open("w")).fileno(), 2)
        yield


def portaudio() -> Any:
    return _library("sounddevice")


class Card(NamedTuple):
    output: int
    input: int | None
    name: str
    channels: int
    sample_rate: int
    is_jack: bool


def _find_device(name: str | None, kind: str) -> dict[str, Any]:
    audio = portaudio()
    try:
        found = audio.query_devices(int(name) if name and name.isdecimal() else name, kind)
    except (ValueError, audio.PortAudioError):
        if name:
            raise UserError(f"{name!r} is not one audio {kind}: {_LIST}") from None
        raise UserError(f"there is no audio {kind}: plug one in, or start JACK") from None
    return found


def find_card(
    output: str | None, microphone: str | None, *, wanted_rate: int, insist: bool
) -> Card:
    """A `microphone` of "" is the default one. Unless told to `insist`, it takes any rate."""
    audio, sink = portaudio(), _find_device(output, "output")
    source = None if microphone is None else _find_device(microphone or None, "input")["index"]
    channels, rate = min(sink["max_output_channels"], 2), wanted_rate
    try:
        audio.check_output_settings(sink["index"], channels, samplerate=rate)
        if source is not None:
            audio.check_input_settings(source, 1, samplerate=rate)
    except audio.PortAudioError:
        rate = round(sink["default_samplerate"])
        if insist:
            raise UserError(f"{sink['name']} cannot run at {wanted_rate} Hz: try {rate}") from None
    is_jack = "JACK" in audio.query_hostapis(sink["hostapi"])["name"]
    return Card(sink["index"], source, sink["name"], channels, rate, is_jack)


def _midi_clients(*, jack_first: bool) -> Iterator[Any]:
    """One for each MIDI system that answers."""
    midi = _library("rtmidi")
    systems = [api for api in midi.get_compiled_api() if api != midi.API_RTMIDI_DUMMY]
    for api in sorted(systems, key=lambda api: (api == midi.API_UNIX_JACK) != jack_first):
        with contextlib.suppress(midi.RtMidiError):
            client = midi.MidiIn(api, name=PORT_NAME, queue_size_limit=8192)
            client.get_ports()
            yield client


class Port:
    """A MIDI input: the device of that name, or without one a port that programs can send to."""

    def __init__(self, name: str | None, *, jack_first: bool) -> None:
        failure, self._device = _library("rtmidi").RtMidiError, name
        for client in _midi_clients(jack_first=jack_first):
            self._client, ports = client, client.get_ports()
            found = [port for port in ports if name and name.casefold() in port.casefold()]
            found = [name] if name in ports else found
            if len(found) > 1:
                raise UserError(f"--midi {name} fits {listed(found)}: give more of one's name")
            with contextlib.suppress(failure, NotImplementedError):
                if not name:
                    client.open_virtual_port("in")
                    self.name = f"{PORT_NAME}:in"
                    return
                if found:
                    client.open_port(ports.index(found[0]), "in")
                    self.name = found[0]
                    return
        if name:
            raise UserError(f"no MIDI input called {name!r} could be opened: {_LIST}")
        raise UserError(f"no MIDI port can be made here: name a device with --midi; {_LIST}")

    def messages(self) -> Iterator[list[int]]:
        """Those that have come. They are polled, so that no driver's thread runs Python."""
        while found := self._client.get_message():
            yield found[0]

    @property
    def is_gone(self) -> bool:
        return bool(self._device) and self.name not in self._client.get_ports()

    def close(self) -> None:
        self._client.delete()


def describe_devices() -> Iterator[str]:
    audio = portaudio()
    for title, kind in (
        ("Audio outputs, for --device:", "output"),
        ("Audio inputs, for --input:", "input"),
    ):
        devices = [x for x in audio.query_devices() if x[f"max_{kind}_channels"]]
        yield title
        yield from [
            f"  {x['index']}: {x['name']} ({audio.query_hostapis(x['hostapi'])['name']})"
            for x in devices
        ] or ["  none"]
    yield "MIDI inputs, for --midi:"
    ports = [port for client in _midi_clients(jack_first=False) for port in client.get_ports()]
    yield from [f"  {port}" for port in ports] or ["  none"]
