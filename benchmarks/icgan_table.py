"""The ICGAN paper's Table 1 in miniature, on the test split and at equal steps."""

import collections
from typing import Any

from benchmarks.harness import recordings_folder
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.systems.icgan import measures
from neurosynth_jax.systems.icgan.instrument import IcganInstrument
from neurosynth_jax.systems.icgan.run import Run, check_config
from neurosynth_jax.systems.icgan.training import judge_of
from neurosynth_jax.training import loop
from neurosynth_jax.training.configs import load_config

_JUDGE = {f"judge.{name}": value for name, value in load_config("icgan:cpu").judge.items()}
PAIRS, POINTS = 16, 100
# The paper's conditioning and losses, in the laptop's networks.
_AS_PUBLISHED = {"loss.spread": 1.0, "loss.divergence_weight": 64.0}
_NO_ADDED_LOSS = {
    "loss.class_weight": 0.0,
    "loss.blend_weight": 0.0,
    "loss.reconstruction_weight": 0.0,
}
# The words after the config's colon, and overrides.
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "ICGAN": ("", _AS_PUBLISHED | _NO_ADDED_LOSS),
    "ICGAN-n": ("no_envelope", _AS_PUBLISHED | _NO_ADDED_LOSS),
    "CGAN": ("cgan", _NO_ADDED_LOSS),
    "LTS": ("lts", {}),
    "ours": ("", {}),
}
ROWS = [("footsteps", name) for name in _MODELS] + [
    ("environment", "ICGAN"),
    ("environment", "CGAN"),
]


def prepare(data: str, name: str) -> Run:
    words, overrides = _MODELS[name]
    source = {"data.source": str(recordings_folder() / data)}
    config = load_config(f"icgan:quick,{words}", source | _JUDGE | overrides)
    return Run(
        config, load_sounds(config.data, soundfont="hits", say=lambda _: None), check_config(config)
    )


def train(run: Run) -> IcganInstrument:
    start = run.trainer.initial_state(0)
    steps = loop.take_steps(start, run.stages(), run.config.train.batch_size, seed=0)
    step, _, state, _ = collections.deque(steps, maxlen=1)[0]
    return run.instrument(state, step)


def score(run: Run, instrument: IcganInstrument, *, envelopes_too: bool) -> dict[str, Any]:
    judge, test = judge_of(run), run.split.test
    found: dict[str, Any] = measures.quality(instrument, judge, test, run.split.train)
    found["judge"] = judge.accuracy([x.audio for x in test], [str(x.label) for x in test])
    for row in ("classes", "envelopes too")[: 1 + envelopes_too]:
        paths = measures.walk(
            instrument, judge, test, pairs=PAIRS, points=POINTS, with_envelope=row != "classes"
        )
        found[row] = measures.control(paths)
    return found


def row(data: str, name: str) -> dict[str, Any]:
    prepared = prepare(data, name)
    both = prepared.settings.has_loudness and data == "footsteps"
    found = score(prepared, train(prepared), envelopes_too=both)
    print(f"{data}: {name}: {found}", flush=True)
    return found


def run() -> dict[str, Any]:
    return {f"{data}: {name}": row(data, name) for data, name in ROWS}
