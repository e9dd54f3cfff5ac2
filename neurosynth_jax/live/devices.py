"""Sound cards through PortAudio, and MIDI ports through RtMidi."""

import contextlib
import ctypes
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


def _rtmidi() -> Any:
    # The wheel brings a JACK client that today's servers refuse, so the system's must come first.
    with contextlib.suppress(OSError):
        ctypes.CDLL("libjack.so.0", ctypes.RTLD_GLOBAL)
    return _library("supriya_midi")


class Card(NamedTuple):
    output: int
    input: int | None
    name: str
    channels: int
    sample_rate: int
    is_jack: bool
    settings: Any = None  # For its host API.


def _find_device(name: str | None, kind: str, host: dict[str, Any] | None) -> dict[str, Any]:
    """The device of that number or name, or else the default; that of `host` if it has one."""
    audio = portaudio()
    queries: list[int | str | None] = [int(name) if name and name.isdecimal() else name or None]
    if host and not isinstance(queries[0], int):
        queries.insert(0, f"{name} {host['name']}" if name else host[f"default_{kind}_device"])
    for query in queries:
        with contextlib.suppress(ValueError, audio.PortAudioError):
            return audio.query_devices(query, kind)
    if name:
        raise UserError(f"{name!r} is not one audio {kind}: {_LIST}")
    raise UserError(f"there is no audio {kind}: plug one in, or start JACK")


def find_card(
    output: str | None, microphone: str | None, *, wanted_rate: int, insist: bool
) -> Card:
    """A `microphone` of "" is the default one. Unless told to `insist`, it takes any rate."""
    audio = portaudio()
    # PortAudio's default on Windows is MME, which is slow. Both ends need the same host API.
    host = wasapi = next((x for x in audio.query_hostapis() if "WASAPI" in x["name"]), None)
    if microphone and microphone.isdecimal():
        host = audio.query_hostapis(_find_device(microphone, "input", None)["hostapi"])
    sink = _find_device(output, "output", host)
    host = audio.query_hostapis(sink["hostapi"])
    source = None if microphone is None else _find_device(microphone, "input", host)["index"]
    # Or WASAPI would take only the rate and channels that each device is set to.
    settings = audio.WasapiSettings(auto_convert=True) if host == wasapi else None
    channels, rate = min(sink["max_output_channels"], 2), wanted_rate
    try:
        audio.check_output_settings(
            sink["index"], channels, samplerate=rate, extra_settings=settings
        )
        if source is not None:
            audio.check_input_settings(source, 1, samplerate=rate, extra_settings=settings)
    except audio.PortAudioError:
        rate = round(sink["default_samplerate"])
        if insist:
            raise UserError(f"{sink['name']} cannot run at {wanted_rate} Hz: try {rate}") from None
    return Card(
        sink["index"], source, sink["name"], channels, rate, "JACK" in host["name"], settings
    )


def _midi_clients(*, jack_first: bool) -> Iterator[Any]:
    """A client for each MIDI system that answers."""
    midi = _rtmidi()
    systems = [api for api in midi.get_compiled_apis() if api != midi.RtMidiAPI.RTMIDI_DUMMY]
    for api in sorted(systems, key=lambda api: (api == midi.RtMidiAPI.UNIX_JACK) != jack_first):
        with contextlib.suppress(midi.RtMidiError, RuntimeError):
            client = midi.MidiIn(api, client_name=PORT_NAME, queue_size_limit=8192)
            client.get_ports()
            yield client


class Port:
    """A MIDI input: the device of that name, or without one a port that programs can send to."""

    def __init__(self, name: str | None, *, jack_first: bool) -> None:
        failure, self._device = _rtmidi().RtMidiError, name
        for client in _midi_clients(jack_first=jack_first):
            self._client, ports = client, client.get_ports()
            matches = [port for port in ports if name and name.casefold() in port.casefold()]
            matches = [name] if name in ports else matches
            if len(matches) > 1:
                raise UserError(f"--midi {name} fits {listed(matches)}: give more of one's name")
            with contextlib.suppress(failure, NotImplementedError):
                if not name:
                    client.open_virtual_port("in")
                    self.name = f"{PORT_NAME}:in"
                    return
                if matches:
                    client.open_port(ports.index(matches[0]), "in")
                    self.name = matches[0]
                    return
        if name:
            raise UserError(f"no MIDI input called {name!r} could be opened: {_LIST}")
        raise UserError(f"no MIDI port can be made here: name a device with --midi; {_LIST}")

    def messages(self) -> Iterator[list[int]]:
        """Those that have come. They are polled, so that no driver's thread runs Python."""
        while event := self._client.get_message():
            yield event[0]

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
