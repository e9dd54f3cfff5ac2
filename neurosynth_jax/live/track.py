"""One note's sound, rendered well ahead and rewritten when its key or its controls change.

A step is pure, so a track can go back to the state before any block. That is how it keeps a long
reserve against dropouts and still answers at once.
"""

import math
from typing import NamedTuple

import numpy as np

from neurosynth_jax.instrument.controls import Controls, take_frames
from neurosynth_jax.instrument.stream import Stream
from neurosynth_jax.instrument.voice import Voice

_BLOCK_SECONDS = 0.032
_FADE_SECONDS = 0.004
_KEPT_SAMPLES = 256  # Behind the playhead, for the resampler.


class Ready(NamedTuple):
    """What the audio callback reads. It is replaced whole, and so needs no lock."""

    first: int  # The note's sample at which `audio` begins.
    audio: np.ndarray
    is_whole: bool  # The note ends with it.

    @property
    def end(self) -> int:
        return self.first + len(self.audio)


class _Block(NamedTuple):
    frame: int
    before: Stream
    curves: Controls


def block_frames(frame_rate: float) -> int:
    return max(round(_BLOCK_SECONDS * frame_rate), 1)


class Track:
    def __init__(self, voice: Voice, stream: Stream) -> None:
        self.voice, self._stream = voice, stream
        self.ready = Ready(0, np.zeros(0, np.float32), False)
        self.start: int | None = None  # The player's sample at which the callback began it.
        self._instrument, self._frame = voice.instrument, 0
        self._frames = block_frames(voice.instrument.frame_rate)
        self._blocks: list[_Block] = []
        self._fade = np.linspace(
            0, 1, round(_FADE_SECONDS * voice.instrument.sample_rate), dtype="f"
        )

    def frame_after(self, sample: int) -> int:
        """The first frame whose controls leave the sound before this sample alone."""
        return math.ceil((sample + self._instrument.latency) / self._instrument.hop)

    def extend(self, played: int) -> None:
        """Renders the next block, and lets go of what lies before the sample `played`."""
        first, audio = self._render()
        while not len(audio):  # All of it was latency.
            first, audio = self._render()
        self._publish(played, first, audio)

    def rewrite(self, played: int, frame: int) -> None:
        """Has the sound follow `voice` from that frame on."""
        sample = frame * self._instrument.hop - self._instrument.latency
        if sample >= self.ready.end and self.ready.is_whole:
            return
        kept = [block for block in self._blocks if block.frame <= frame]
        if not kept or frame >= self._frame:
            return
        block = kept.pop()
        self._blocks, self._frame, self._stream = kept, block.frame, block.before.fork()
        first, audio = self._render(take_frames(block.curves, 0, frame - block.frame))
        self._publish(
            played, sample, np.concatenate([audio, self._render()[1]])[max(sample, 0) - first :]
        )

    def stop(self, played: int, sample: int) -> None:
        """Fades out from that sample."""
        self._publish(played, min(sample, self.ready.end), 0 * self._fade, is_whole=True)

    def _render(self, heard: Controls | None = None) -> tuple[int, np.ndarray]:
        """The next block's first sample and audio. `heard` are its frames that must not change."""
        curves = take_frames(self.voice.curves(self._frame, self._frames), 0, self._frames)
        for name, old in (heard or {}).items():
            curves[name][: len(old)] = old
        curves = {name: self._instrument.controls[name].limit(x) for name, x in curves.items()}
        self._blocks.append(_Block(self._frame, self._stream.fork(), curves))
        first = self._frame * self._instrument.hop - self._instrument.latency
        audio = np.asarray(self._stream.advance(curves))[max(-first, 0) :]
        self._frame += self._frames
        return max(first, 0), self.voice.shaped(audio, max(first, 0))

    def _publish(self, played: int, first: int, audio: np.ndarray, is_whole: bool = False) -> None:
        """Puts `audio` in place of all from `first` on, with a crossfade."""
        old, first = self.ready, max(first, self.ready.first)
        begin = min(max(played - _KEPT_SAMPLES, old.first), first)
        before, replaced = np.split(old.audio[begin - old.first :], [first - begin])
        audio, overlap = audio.copy(), min(len(replaced), len(audio), len(self._fade))
        audio[:overlap] += (1 - self._fade[:overlap]) * (replaced[:overlap] - audio[:overlap])
        is_whole |= first + len(audio) >= self.voice.seconds * self._instrument.sample_rate
        self.ready = Ready(begin, np.concatenate([before, audio]), is_whole)
        earliest = self.frame_after(played) - self._frames
        self._blocks = [block for block in self._blocks if block.frame >= earliest]
