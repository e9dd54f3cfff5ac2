"""What each system compiles: its training steps and its inversion, at a preset's sizes.

Only shapes matter to a compiler, so a few built-in sounds stand in for the preset's data.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.systems.fader_rave import run as fader_rave_run
from neurosynth_jax.systems.framed import instrument as framed_instrument
from neurosynth_jax.systems.framed import run as framed_run
from neurosynth_jax.systems.framed.settings import SPAN
from neurosynth_jax.systems.harmonic import fitting, targets, timbre
from neurosynth_jax.systems.harmonic import inversion as harmonic_inversion
from neurosynth_jax.systems.harmonic import run as harmonic_run
from neurosynth_jax.systems.icgan import run as icgan_run
from neurosynth_jax.systems.pcinr import inversion as pcinr_inversion
from neurosynth_jax.systems.pcinr import run as pcinr_run
from neurosynth_jax.systems.sound_model import generator
from neurosynth_jax.systems.sound_model import run as sound_model_run
from neurosynth_jax.systems.sound_model.gru_update import GruRun, GruTraining
from neurosynth_jax.systems.tone_transfer import run as tone_transfer_run
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config

_NSYNTH_INSTRUMENTS = 1006
_INVERTED_SOUNDS = 8  # As many as `encode` takes at once.
_VIOLIN_PHRASES = 48


@dataclasses.dataclass(frozen=True)
class Step:
    """A training step, whose batch is shared among the chips."""

    name: str
    update: loop.Update
    state: Any
    batch: Any


@dataclasses.dataclass(frozen=True)
class Inversion:
    """A function that runs on one chip."""

    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


Programs = Iterator[Step | Inversion]


def _quiet(_: str) -> None:
    pass


def _built_in(config: ConfigDict, count: int) -> ConfigDict:
    data = config.data.copy_and_resolve_references()
    data.source, data.count = "", count
    return data


def _steps(stages: Sequence[loop.Stage], state: Any) -> Iterator[Step]:
    for stage in stages:
        if stage.steps:
            yield Step(stage.name, stage.update, state, next(stage.batches(0)))


def pcinr(words: str) -> Programs:
    config = load_config(f"diverse:{words}")
    run = pcinr_run.Run(config, load_sounds(_built_in(config, 4), say=_quiet))
    run.trainer = dataclasses.replace(run.trainer, sounds=config.data.count)
    state = jax.eval_shape(run.trainer.initial_state, 0)
    yield from _steps(run.stages(), state)
    if "latents" in state:
        model, network = run.trainer.model, state["network"]
        probed = pcinr_inversion.probe_candidates.eval_shape(model, network, state["latents"])
        sounds = np.zeros((_INVERTED_SOUNDS, run.settings.window), np.float32)
        invert = functools.partial(pcinr_inversion.invert, model)
        yield Inversion("inversion", invert, (network, probed, sounds))


def framed(words: str) -> Programs:
    config = load_config(f"diverse:{words},framed")
    trainer = framed_run.check_config(config)
    run = framed_run.Run(config, load_sounds(_built_in(config, 2), say=_quiet), trainer)
    state = jax.eval_shape(trainer.initial_state, 0)
    yield from _steps(run.stages(), state)
    audio = np.zeros((framed_instrument.STRETCHES_AT_ONCE, SPAN), np.float32)
    encode = functools.partial(framed_instrument.encode_stretches, trainer.settings)
    yield Inversion("inversion", encode, (state["network"], audio, audio == 0, audio == 0))


def tone_transfer(words: str) -> Programs:
    config = load_config(f"tone_transfer:{words}")
    data = _built_in(config, 0)
    data.phrases = data.phrases or _VIOLIN_PHRASES  # The step holds the held-out tenth of them.
    run = tone_transfer_run.Run(config, load_sounds(data, soundfont="phrases", say=_quiet))
    yield from _steps(run.stages(), jax.eval_shape(run.trainer.initial_state, 0))


def harmonic(words: str) -> Programs:
    config = load_config(f"harmonic:{words}")
    run = harmonic_run.Run(config, load_sounds(_built_in(config, 2), say=_quiet))
    notes, settings, plan = config.data.count, run.settings, fitting.Plan()
    instruments = min(notes, _NSYNTH_INSTRUMENTS)
    run.trainer = dataclasses.replace(run.trainer, notes=notes, instruments=instruments)
    state = jax.eval_shape(run.trainer.initial_state, 0)
    yield from _steps(run.stages(), state)

    note, weights = run.analyze(0), state["weights"]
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
    config = load_config(f"fader_rave:{words}")
    meter = fader_rave_run.check_config(config, {})
    data = _built_in(config, 8)
    data.families = ()
    run = fader_rave_run.Run(config, load_sounds(data, soundfont="hits", say=_quiet), meter)
    yield from _steps(run.stages(), run.trainer.initial_state(0))


def icgan(words: str) -> Programs:
    config = load_config(f"icgan:{words}")
    settings = icgan_run.check_config(config)
    run = icgan_run.Run(
        config, load_sounds(_built_in(config, 32), soundfont="hits", say=_quiet), settings
    )
    yield from _steps(run.stages(), run.trainer.initial_state(0))


def sound_model(words: str) -> Programs:
    config = load_config(f"sound_model:{words}")
    run = sound_model_run.Run(config, load_sounds(_built_in(config, 64), say=_quiet))
    state, shape = run.gan_trainer.initial_state(), run.gan_trainer.shape
    yield from _steps(run.gan_trainer.stages(), state)

    second = GruRun(
        config=config,
        settings=run.settings,
        training=GruTraining(**config.gru_training),
        sounds=np.zeros((2, 2, run.settings.sample_rate), np.float32),
        amplitudes=np.ones((2, 2, run.settings.harmonics)),
        y=np.arange(2.0),
        about={},
    )
    yield from _steps(second.stages(), second.initial_state())

    z = np.zeros(shape.latent_size, np.float32)
    weights = jax.eval_shape(run.gan_trainer.weights, state["average"])
    pitch, wanted = shape.one_hot(run.spectrograms.pitches[:1]), run.spectrograms.steady[0, :, 0]
    yield Inversion(
        "inversion of a corner",
        functools.partial(generator.invert_spectrum, shape),
        (weights, z, pitch, wanted),
    )


SYSTEMS: dict[str, Callable[[str], Programs]] = {
    system.__name__: system
    for system in (pcinr, framed, tone_transfer, harmonic, fader_rave, icgan, sound_model)
}
