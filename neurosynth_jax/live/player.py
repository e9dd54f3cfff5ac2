"""MIDI messages in, mixed sound out. One thread calls `take` and `work`, and another `mix`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from neurosynth_jax.dsp.resampling import SincReader
from neurosynth_jax.instrument.capabilities import Articulated, articulation_of
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.editing import Edits
from neurosynth_jax.instrument.voice import PLAIN_VELOCITY, Voice
from neurosynth_jax.io.midi import CHORD_SECONDS, Note
from neurosynth_jax.live.keys import Keys, Knob, Press
from neurosynth_jax.live.track import Track

MOST_VOICES = 16
_RESERVE_SECONDS, _URGENT_SECONDS = 0.15, 0.025
_CHANGE_SECONDS = 0.01  # How far ahead of the playhead a change begins: time to render it.


class Player:
    def __init__(
        self,
        edits: Edits,
        *,
        sample_rate: int,
        like: Controls | None = None,
        knobs: Mapping[int, Knob] | None = None,
        seed: int = 0,
        legato: bool = False,
        plain: bool = False,
    ) -> None:
        """`sample_rate` is the output's. All is compiled when this returns."""
        self._instrument, self._like, self._legato = edits.instrument, like or {}, legato
        self._articulation = articulation_of(self._instrument, plain=plain)
        self._silence, self._seed = self._instrument.stream(seed=seed), seed
        self._reader = SincReader(from_rate=self._instrument.sample_rate, to_rate=sample_rate)
        self.keys, self.dropouts = Keys(edits, knobs or {}), 0
        self._tracks: tuple[Track, ...] = ()  # Replaced whole, since `mix` reads it.
        self._presses: dict[Track, Press] = {}  # Of those that are not yet released.
        self._position, self._mixed = 0, 0  # In the instrument's samples, and the output's.
        warming = Keys(edits, {})
        press = warming.take([0x90, 60, PLAIN_VELOCITY])
        assert press
        track = Track(self._voice(press, warming), self._silence.fork())
        for _ in range(2):  # The first state may differ in type from the later ones.
            track.extend(0)

    @property
    def voices(self) -> int:
        return len(self._tracks)

    def _voice(self, press: Press, keys: Keys) -> Voice:
        """Each note has a clock of its own, which starts when it sounds."""
        note = Note(0, math.inf, press.key, press.velocity, press.channels)
        return Voice(
            self._instrument, keys.tune(press), note, self._like, keys.edits, self._articulation
        )

    def _played(self, track: Track) -> int:
        return 0 if track.start is None else self._position - track.start

    def _soon(self, track: Track) -> int:
        return self._played(track) + round(_CHANGE_SECONDS * self._instrument.sample_rate)

    def _lead_seconds(self, track: Track) -> float:
        lead = math.inf if track.ready.is_whole else track.ready.end - self._played(track)
        return lead / self._instrument.sample_rate

    def take(self, message: Sequence[int]) -> None:
        press = self.keys.take(message)
        while self.keys.silenced:
            channel = self.keys.silenced.pop()
            self._stop([x for x in self._tracks if channel in x.voice.note.channels])
        if not press or (self._legato and self._slur(press)):
            return
        going = [track for track in self._tracks if not track.ready.is_whole]
        if len(going) >= MOST_VOICES:
            self._stop([min(going, key=lambda track: track in self._presses)])
        voice = self._voice(press, self.keys)
        if isinstance(self._instrument, Articulated) and self._make_way(press):
            note = dataclasses.replace(voice.note, longest_attack_seconds=0)
            voice = dataclasses.replace(voice, note=note)
        track = Track(voice, self._silence.fork(seed=self._seed))
        self._seed, self._presses[track] = (self._seed + 1) % 2**31, press
        track.extend(0)
        self._tracks = (*self._tracks, track)

    def _make_way(self, press: Press) -> bool:
        """Ends the releases of a line's earlier notes, as `Tune.as_lines` does. True if any."""
        earlier = [
            track
            for track in self._tracks
            if track.voice.note.channels[-1] == press.channels[-1]
            and self._played(track) > CHORD_SECONDS * self._instrument.sample_rate
        ]
        self._stop([track for track in earlier if track not in self._presses])
        for track in self._presses.keys() & earlier:
            note = dataclasses.replace(track.voice.note, next_seconds=0)
            track.voice = dataclasses.replace(track.voice, note=note)
        return bool(earlier)

    def _slur(self, press: Press) -> bool:
        held = [
            x
            for x, own in self._presses.items()
            if own.channels == press.channels and own in self.keys.down
        ]
        if len(held) != 1:
            return False
        track, rate = held[0], self._instrument.frame_rate
        note, frame = track.voice.note, track.frame_after(self._soon(track))
        later = dataclasses.replace(
            note,
            key=press.key,
            velocity=press.velocity,
            start_seconds=self._played(track) / self._instrument.sample_rate,
        )
        if not note.leads_to(later):
            return False
        self._presses[track] = press
        joined = note.joined(dataclasses.replace(later, start_seconds=frame / rate))
        self._change(track, frame, note=joined)
        return True

    def _stop(self, tracks: Sequence[Track]) -> None:
        for track in tracks:
            self._presses.pop(track, None)
            track.stop(self._played(track), self._soon(track))

    def stop_all(self) -> None:
        self.keys.release_all()
        self._stop(self._tracks)

    def _change(self, track: Track, frame: int, **changes: object) -> None:
        track.voice = dataclasses.replace(track.voice, **changes)  # type: ignore[arg-type]
        track.rewrite(self._played(track), frame)

    def work(self) -> bool:
        """Does the most pressing piece of rendering. False if there is none."""
        ended = [x for x in self._tracks if x.ready.is_whole and self._played(x) >= x.ready.end]
        if ended:
            self._tracks = tuple(track for track in self._tracks if track not in ended)
        shortest = min(self._tracks, key=self._lead_seconds, default=None)
        lead_seconds = self._lead_seconds(shortest) if shortest else math.inf
        if lead_seconds >= _URGENT_SECONDS and self._follow_keys():
            return True
        if shortest and lead_seconds < _RESERVE_SECONDS:
            shortest.extend(self._played(shortest))
            if lead_seconds < 0:  # It cannot keep up, and a release must not wait for that.
                self._follow_keys()
        return lead_seconds < _RESERVE_SECONDS

    def _follow_keys(self) -> bool:
        """Rewrites one track that is out of date. They take turns."""
        for track, press in self._presses.items():
            tune, edits = self.keys.tune(press), self.keys.edits
            is_held = any(press is other for other in self.keys.sounding)
            if is_held and track.voice.tune is tune and track.voice.edits is edits:
                continue
            frame = track.frame_after(self._soon(track))
            del self._presses[track]
            if is_held:
                self._presses[track] = press
                self._change(track, frame, tune=tune, edits=edits)
            else:
                end = frame / self._instrument.frame_rate
                self._change(
                    track, frame, note=dataclasses.replace(track.voice.note, end_seconds=end)
                )
            return True
        return False

    def mix(self, samples: int) -> np.ndarray:
        """The next output. It only adds up what is ready: it neither waits nor calls JAX."""
        first, end = self._reader.span(self._mixed, samples)
        mixed, is_short = np.zeros(end - first, np.float32), False
        for track in self._tracks:
            if track.start is None:
                track.start = self._position
            ready = track.ready
            offset = track.start + ready.first - first
            part = ready.audio[max(-offset, 0) : max(len(mixed) - offset, 0)]
            mixed[max(offset, 0) :][: len(part)] += part
            is_short |= offset + len(ready.audio) < len(mixed) and not ready.is_whole
        self.dropouts += is_short
        output = self._reader.read(mixed, first, self._mixed, samples)
        self._position, self._mixed = end, self._mixed + samples
        return output
