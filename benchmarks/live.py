"""`neurosynth live` on a JACK server without a sound card, with a recorder around it."""

import collections
import contextlib
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import stolen_seconds
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.live.player import Player

RATE, BLOCK = 48_000, 256
COMMAND = (sys.executable, "-m", "neurosynth_jax.cli", "live")


class Server:
    def __init__(self, *, waits: bool) -> None:
        """One that `waits` for late clients loses no audio, but is no test of dropouts."""
        self.name = f"neurosynth-{uuid.uuid4().hex[:8]}"
        names = {"JACK_DEFAULT_SERVER": self.name, "JACK_NO_START_SERVER": "1"}
        self.environment = os.environ | names | {"JACK_NO_AUDIO_RESERVATION": "1"}
        options = ["--sync", "--timeout", "2000"] if waits else []
        dummy = ["-d", "dummy", "-r", str(RATE), "-p", str(BLOCK)]
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = ["jackd", "--name", self.name, *options, *dummy]
        self.process = subprocess.Popen(command, env=self.environment, **quiet)
        subprocess.run(["jack_wait", "-w", "-t", "20"], env=self.environment, check=True, **quiet)

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()

    def client(self, name: str) -> Any:
        import jack

        return jack.Client(name, no_start_server=True, servername=self.name)

    @contextlib.contextmanager
    def live(self, *arguments: str) -> Iterator[subprocess.Popen[str]]:
        """The command, once it plays."""
        pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([*COMMAND, *arguments], env=self.environment, **pipes) as process:
            try:
                if not any(line.startswith("Playing") for line in process.stdout or ()):
                    raise RuntimeError(process.communicate()[1])
                yield process
            finally:
                process.kill()


def stop(process: subprocess.Popen[str]) -> tuple[int, int]:
    """Stops the command. Returns its dropouts, and how many came from late rendering."""
    process.send_signal(signal.SIGTERM)
    out, err = process.communicate(timeout=30)
    found = re.search(r"with (\d+) dropouts(?:: (\d+) from)?", out)
    if process.returncode or not found:
        raise RuntimeError(out + err)
    return int(found[1]), int(found[2] or 0)


class Rig:
    """Sends MIDI and sound to the command, and records both ends on the server's clock.

    Sending and recording are two clients, since a loop through one would add a block's delay.
    """

    def __init__(self, server: Server) -> None:
        self.sender, self._recorder = server.client("keyboard"), server.client("recorder")
        self._midi, self._sound = (
            self.sender.midi_outports.register("keys"),
            self.sender.outports.register("sound"),
        )
        self._heard = self._recorder.inports.register("heard")
        self._messages: collections.deque[tuple[int, Sequence[int]]] = collections.deque()
        self._source, self._output = np.zeros((2, 0), np.float32)
        self._start = self._recorded = 0
        self.overruns = 0  # Blocks in which any client of the server was late.
        self.sender.set_process_callback(self._send)
        self._recorder.set_process_callback(self._record)
        self._recorder.set_xrun_callback(self._count)
        self.sender.activate()
        self._recorder.activate()

    def _count(self, _: float) -> None:
        self.overruns += 1

    def _send(self, samples: int) -> None:
        now = self.sender.last_frame_time - self._start
        self._midi.clear_buffer()
        while self._messages and self._messages[0][0] < now + samples:
            at, message = self._messages.popleft()
            self._midi.write_midi_event(max(at - now, 0), message)
        part = self._source[now : now + samples] if now >= 0 else self._source[:0]
        self._sound.get_array()[:] = np.pad(part, (0, samples - len(part))) if len(part) else 0

    def _record(self, samples: int) -> None:
        now = self._recorder.last_frame_time - self._start
        if now >= 0:
            part = self._output[now : now + samples]
            part[:], self._recorded = self._heard.get_array()[: len(part)], now + samples

    def connect(self, *, midi: bool = True) -> None:
        ports = self.sender.get_ports
        self.sender.connect(ports("PortAudio", is_output=True)[0], self._heard)
        for port in ports("neurosynth", is_midi=True, is_input=True)[:midi]:
            self.sender.connect(self._midi, port)
        for port in ports("PortAudio", is_input=True):
            self.sender.connect(self._sound, port)

    def play(
        self, seconds: float, messages: Sequence[tuple[float, Sequence[int]]] = (), sound: Any = ()
    ) -> np.ndarray:
        """The output over so many seconds, in which each message is sent at its time."""
        output = np.zeros(round(seconds * RATE), np.float32)
        self._start, self._recorded = self.sender.last_frame_time + 40 * BLOCK, 0
        self._source, self._output = np.asarray(sound, np.float32), output
        self._messages.extend(
            (round(at * RATE), x) for at, x in sorted(messages, key=lambda x: x[0])
        )
        deadline = time.monotonic() + 5 * seconds + 20
        while self._recorded < len(output) and time.monotonic() < deadline:
            time.sleep(0.1)
        self._source, self._output = np.zeros((2, 0), np.float32)
        return output

    def close(self) -> None:
        for client in (self.sender, self._recorder):
            client.close(ignore_errors=True)


_CHORDS = ((55, 59, 62, 67, 71, 74, 79, 83), (57, 60, 64, 69, 72, 76, 81, 84))
_STROKES, _SPACING_SECONDS = 20, 0.7013  # So that strokes fall anywhere within a block.
_STARTS = 0.3 + _SPACING_SECONDS * np.arange(_STROKES)
_ONSET_SHARE = 0.1  # Of its peak, at which a transformed sound counts as begun.


@contextlib.contextmanager
def _playing(server: Server, *arguments: str) -> Iterator[tuple[Rig, Any]]:
    with server.live(*arguments) as process, contextlib.closing(Rig(server)) as rig:
        rig.connect()
        yield rig, process


def _delay_ms(audio: np.ndarray, *, share: float) -> float:
    """The median time from each of `_STARTS` to the first sample over that share of its peak."""
    parts = [np.abs(audio[round(start * RATE) :][: RATE // 4]) for start in _STARTS]
    if not all(part.any() for part in parts):
        raise RuntimeError("a stroke made no sound")
    return float(np.median([1000 * np.argmax(x > share * x.max()) / RATE for x in parts]))


def _input_ms(server: Server, model: str, stroke: np.ndarray) -> float:
    sound = np.zeros(round((_STARTS[-1] + 1) * RATE))
    for start in _STARTS:
        sound[round(start * RATE) :][: len(stroke)] = stroke
    with _playing(server, model, "--input") as (rig, _):
        return _delay_ms(rig.play(len(sound) / RATE, sound=sound), share=_ONSET_SHARE)


def _realtime() -> float:
    """Eight voices through the player, with no device and as fast as it goes."""
    player = Player(Edits(ns.load("violin_48k"), {}, {}, {}), sample_rate=RATE)
    for key in _CHORDS[0]:
        player.take([0x90, key, 40])
    start = time.perf_counter()
    for _ in range(5 * RATE // BLOCK):
        while player.work():
            pass
        player.mix(BLOCK)
    return 5 / (time.perf_counter() - start)


def add_live_arguments(parser: Any) -> None:
    parser.add_argument("--seconds", type=float, default=300, help="of the test for dropouts")


def run_live(seconds: float = 300) -> dict[str, Any]:
    """Its delays, and whether it keeps up."""
    ratios, time_s = {"realtime_eight_voices": _realtime()}, np.arange(RATE // 4) / RATE
    tap = 0.3 * np.exp(-30 * time_s) * np.cos(2 * np.pi * 300 * time_s)
    sung = 0.05 * sum(np.sin(2 * np.pi * 294 * k * time_s) / k for k in range(1, 6))
    with contextlib.closing(Server(waits=False)) as server:
        with _playing(server, "violin_48k") as (rig, process):
            keys = [(at + 0.1 * up, (0x90, 69, 90 * (1 - up))) for at in _STARTS for up in (0, 1)]
            key_ms = _delay_ms(rig.play(_STARTS[-1] + 1, keys), share=0)
            rig.overruns = 0
            chords = [
                (at + 2 * up, (0x90, key, 40 * (1 - up)))
                for index, at in enumerate(np.arange(0, seconds, 2))
                for key in _CHORDS[index % 2]
                for up in (0, 1)
            ]
            before = stolen_seconds()
            audio = rig.play(seconds, chords)[RATE // 4 :]
            stolen = stolen_seconds() - before
            overruns, (dropouts, late) = rig.overruns, stop(process)
        blocks = audio[: len(audio) // BLOCK * BLOCK].reshape(-1, BLOCK)
        facts = {
            "silent_blocks": int(np.sum(~blocks.any(axis=1))),
            "from_late_rendering": late,
            "server_overruns": overruns,
            "stolen_seconds": round(stolen, 2),
            "input_ms_drums": round(_input_ms(server, "drums", tap), 1),
            "input_ms_violin": round(_input_ms(server, "violin_48k", np.asarray(sung)), 1),
        }
    results = {"key_ms": round(key_ms, 1), "dropouts": dropouts, "facts": facts}
    print(results)
    return {"ratios": {name: round(x, 2) for name, x in ratios.items()}} | results
