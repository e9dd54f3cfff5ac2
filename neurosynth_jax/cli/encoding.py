"""From audio files to codes, for `encode` and `resynth`."""

import collections
import functools
import itertools
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurosynth_jax.analysis.bandwidth import FULL_BAND_RATE, lost_share
from neurosynth_jax.errors import AudioWarning, UserError, warn
from neurosynth_jax.instrument import code_file, model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.capabilities import Continuous
from neurosynth_jax.instrument.code_file import Code
from neurosynth_jax.instrument.shipped import shipped, unable
from neurosynth_jax.io.audio import Recording, read_apart, read_start, read_timed
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import say
from neurosynth_jax.systems import find_model, load

_ALIKE = 0.5  # A correlation of two channels' treble, from which they share their noise.
_PROBE_SAMPLES = 2**20
SEED_STEP = 1009  # From one channel to the next: far beyond the usual number of takes.
_AUDIBLE_TREBLE_SHARE = 1e-4


class Encoded(NamedTuple):
    path: Path
    instrument: Instrument  # For the file's rate.
    code: Code


def encode(
    *, model: str, source: Path, out: Path, refine: bool, tracker: str | None, inversion: str | None
) -> None:
    instrument = with_choices(load(model), tracker=tracker, inversion=inversion)
    if "encode" not in instrument.abilities:
        raise unable(instrument.system, "encode")
    code_file.check_output(out)
    if out.exists() and any(x.exists() and out.samefile(x) for x in (source, find_model(model))):
        raise UserError(f"{out} is also an input: choose another output")
    ((_, _, code),) = encode_files(instrument, [source], model=model, refine=refine)
    code_file.write_code(out, code)
    each = code.numbers / code.seconds / len(code.channels)
    say(f"Wrote {out} ({code.seconds:.2f} s, {each:,.0f} numbers a second for each channel)")


def with_choices(
    instrument: Instrument, *, tracker: str | None, inversion: str | None
) -> Instrument:
    instrument = instrument.with_tracker(tracker) if tracker else instrument
    return instrument.with_inversion(inversion) if inversion else instrument


def name_of(model: str) -> str:
    path = find_model(model)
    return path.resolve().parent.name if path.name == model_file.FILE_NAME else path.stem


def encode_files(
    instrument: Instrument,
    paths: Iterable[Path],
    *,
    model: str,
    refine: bool,
    folder: Path | None = None,
    pitch: float | None = None,
    adapt: bool = False,
    seed: int = 0,
) -> Iterator[Encoded]:
    """The code of each file. In a `folder`, one that cannot be read is skipped."""
    if "encode" not in instrument.abilities:
        raise unable(instrument.system, "encode")
    for_rate, waiting = (
        functools.cache(instrument.for_rate),
        collections.deque[tuple[Path, Recording]](),
    )

    def recordings() -> Iterator[tuple[Path, Recording]]:
        warned = False
        for path in paths:
            try:
                recording = _read(instrument, path)
                if not warned and _loses_treble(for_rate(recording.sample_rate), path):
                    warned = True
                    wide = f"{model}_48k" if f"{model}_48k" in shipped() else "a _48k instrument"
                    top = f"{instrument.sample_rate / 2000:g} kHz"
                    say(
                        f"warning: {path} loses its treble above {top}: {wide} keeps it",
                        stderr=True,
                    )
                yield path, recording
            except UnreadableAudio as error:
                if not folder:
                    raise
                say(f"skipped {error}", stderr=True)

    def channels(group: Iterable[tuple[Path, Recording]]) -> Iterator[np.ndarray]:
        for path, recording in group:
            waiting.append((path, recording))
            yield from recording.channels

    # The files of one rate go through `encode_many` together, which may take them in batches.
    for voice, group in itertools.groupby(recordings(), lambda x: for_rate(x[1].sample_rate)):
        encoded = voice.encode_many(channels(group), pitch=pitch)
        while True:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AudioWarning)
                if (first := next(encoded, None)) is not None:
                    path, (sounds, seconds, rate) = waiting.popleft()
                    controls = [first, *itertools.islice(encoded, len(sounds) - 1)]
                    if refine:
                        from neurosynth_jax.instrument import matching

                        refined = functools.partial(matching.refine, voice, seed=seed)
                        controls = list(map(refined, sounds, controls))
                    controls[0], changes = (
                        voice.adapt(controls[0], sounds[0]) if adapt else (controls[0], [])
                    )
            for text in (str(warning.message) for warning in caught):
                warn(
                    text
                    if first is None or text.startswith(str(folder or path))
                    else f"{path}: {text}"
                )
            if first is None:
                break
            if changes:
                say(f"Adapted {path.name}: {', '.join(changes)} (--no-adapt leaves it)")
            code = Code(
                channels=controls,
                seconds=seconds,
                sample_rate=rate if isinstance(voice, Continuous) else voice.sample_rate,
                frame_rate=voice.frame_rate,
                seeds=_seeds(sounds),
                model=name_of(model),
                slots={name: x.slots for name, x in voice.controls.items() if x.slots},
            )
            yield Encoded(path, voice, code)


def _read(instrument: Instrument, path: Path) -> Recording:
    if instrument.keeps_channels:
        return read_apart(path, sample_rate_for=lambda rate: instrument.for_rate(rate).sample_rate)
    audio, seconds = read_timed(path, sample_rate=instrument.sample_rate)
    return Recording([audio], seconds, instrument.sample_rate)


def _loses_treble(instrument: Instrument, path: Path) -> bool:
    if instrument.sample_rate >= FULL_BAND_RATE or isinstance(instrument, Continuous):
        return False
    with warnings.catch_warnings(action="ignore"):  # They were given at the first reading.
        audio = read_start(path, sample_rate=FULL_BAND_RATE, seconds=10).audio
    return lost_share(audio, kept_rate=instrument.sample_rate) > _AUDIBLE_TREBLE_SHARE


def _seeds(channels: list[np.ndarray]) -> list[int]:
    """One noise for all would narrow a wide sound, and one for each would blur a centred one."""
    stride = len(channels[0]) // _PROBE_SAMPLES + 1
    slopes = np.stack([x[1::stride] - x[:-1:stride] for x in channels], dtype=float)
    products = slopes @ slopes.T
    alike = products >= _ALIKE * np.sqrt(np.outer(*[np.diag(products)] * 2))
    return (
        SEED_STEP * (alike & (products > 0) | np.eye(len(channels), dtype=bool)).argmax(axis=1)
    ).tolist()
