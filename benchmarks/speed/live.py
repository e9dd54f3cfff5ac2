"""`neurosynth live` on a JACK server without a sound card: its delays, and whether it keeps up."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import stolen_seconds
from benchmarks.speed import jack_rig
from benchmarks.speed.jack_rig import BLOCK, RATE, Rig, Server
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.live.player import Player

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


def add_arguments(parser: Any) -> None:
    parser.add_argument("--seconds", type=float, default=300, help="of the test for dropouts")


def run(seconds: float = 300) -> dict[str, Any]:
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
            overruns, (dropouts, late) = rig.overruns, jack_rig.stop(process)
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
