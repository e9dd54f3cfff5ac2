"""What each system compiles: its training steps and its inversion, at a preset's sizes.

Only shapes matter to a compiler, so a few built-in sounds stand in for the preset's data.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import trainer_of
from neurosynth_jax.datasets.storage import Storage
from neurosynth_jax.systems.framed import encoding
from neurosynth_jax.systems.framed.settings import SPAN
from neurosynth_jax.systems.harmonic import fitting, targets, timbre
from neurosynth_jax.systems.harmonic import inversion as harmonic_inversion
from neurosynth_jax.systems.pcinr import inversion as pcinr_inversion
from neurosynth_jax.systems.sound_model import generator
from neurosynth_jax.systems.sound_model.sequences import Sequences
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config
from neurosynth_jax.training.trainer import Trainer

_INVERTED_SOUNDS = 8  # As many as `encode` takes at once.
_VIOLIN_PHRASES = 48


@dataclasses.dataclass(frozen=True)
class Step:
    """A training step, whose batch is shared among the chips."""

    name: str
    update: loop.Update
    state: Any
    batch: Any
    stage: loop.Stage


@dataclasses.dataclass(frozen=True)
class Inversion:
    """A function that runs on one chip."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


Programs = Iterator[Step | Inversion]


def _built_in(spec: str, count: int, *, repeated: bool = False, **changes: Any) -> Any:
    """A trainer on `count` built-in sounds, perhaps `repeated` up to the config's own count."""
    config = load_config(spec, {"data.source": "", "data.count": count} | changes)
    trainer = trainer_of(config)
    if repeated:
        sounds, times = trainer.system.sounds, load_config(spec).data.count // count
        trainer.system.sounds = dataclasses.replace(
            sounds, clips=sounds.clips * times, audio=Storage([*sounds.audio] * times)
        )
    return trainer


def _steps(trainer: Trainer) -> Iterator[Step]:
    state, first = trainer.initial_state(), 0
    for stage in trainer.stages():
        if stage.steps:
            yield Step(stage.name, stage.update, state, stage.batch(first, slice(None)), stage)
        first += stage.steps


def pcinr(words: str) -> Programs:
    trainer = _built_in(f"diverse:{words}", 4, repeated=True)
    yield from _steps(trainer)
    model, params = trainer.system.decoder, trainer.initial_state()["params"]
    if "latents" in params:
        probed = pcinr_inversion.probe_candidates.eval_shape(
            model, params["network"], params["latents"]
        )
        sounds = np.zeros((_INVERTED_SOUNDS, model.settings.window), np.float32)
        invert = functools.partial(pcinr_inversion.invert, model)
        yield Inversion("inversion", invert, (params["network"], probed, sounds))


def framed(words: str) -> Programs:
    trainer = _built_in(f"diverse:{words},framed", 2)
    yield from _steps(trainer)
    s, count = trainer.system.settings, encoding.STRETCHES_AT_ONCE
    spans = np.zeros((count, SPAN), np.float32), np.full(count, SPAN)

    def encode(network: Any, spans: Any) -> Any:
        sines, _ = encoding.grow_stretches(s, spans)
        return encoding.finish_stretches(s, network, (*spans, *sines, np.full(count, s.units)))

    yield Inversion("inversion", encode, (trainer.initial_state()["params"]["network"], spans))


def tone_transfer(words: str) -> Programs:
    changes: Any = {"data.phrases": _VIOLIN_PHRASES}  # The step holds the held-out tenth of them.
    yield from _steps(_built_in(f"tone_transfer:{words}", 0, **changes))


def harmonic(words: str) -> Programs:
    trainer = _built_in(f"harmonic:{words}", 2)
    yield from _steps(trainer)
    settings, plan = trainer.system.settings, fitting.Plan()
    note, weights = trainer.system.analyze(0), trainer.initial_state()["params"]
    blank = timbre.unpack(settings, jax.numpy.zeros(sum(timbre.sizes(settings))))
    yield Inversion(
        "inversion of levels",
        functools.partial(fitting.fit_levels, settings, plan),
        (weights, targets.measure(note, settings), blank),
    )
    free, fixed = harmonic_inversion.starting_point(settings, note, blank, middle_seconds=1.0)
    yield Inversion(
        "inversion of the waveform",
        functools.partial(fitting.fit_waveform, settings, plan),
        (weights["network"], free, fixed),
    )


def fader_rave(words: str) -> Programs:
    yield from _steps(_built_in(f"fader_rave:{words}", 8))


def icgan(words: str) -> Programs:
    yield from _steps(_built_in(f"icgan:{words}", 32))


def sound_model(words: str) -> Programs:
    trainer = _built_in(f"sound_model:{words}", 64)
    system, gan, shape = trainer.system, trainer.system.gan, trainer.system.gan.shape
    yield from _steps(Trainer(gan))
    sounds, amplitudes = (
        np.zeros((2, 2, shape.sample_rate), np.float32),
        np.ones((2, 2, system.settings.harmonics)),
    )
    system.sequences = Sequences(
        system.settings, system.training, sounds, amplitudes, np.arange(2.0)
    )
    yield from _steps(trainer)

    z, weights = np.zeros(shape.latent_size, np.float32), gan.init(None)["params"]["generator"]
    pitch, wanted = shape.one_hot(gan.spectrograms.pitches[:1]), gan.spectrograms.steady[0, :, 0]
    yield Inversion(
        "inversion of a corner",
        functools.partial(generator.invert_spectrum, shape),
        (weights, z, pitch, wanted),
    )


SYSTEMS: dict[str, Callable[[str], Programs]] = {
    system.__name__: system
    for system in (pcinr, framed, tone_transfer, harmonic, fader_rave, icgan, sound_model)
}
