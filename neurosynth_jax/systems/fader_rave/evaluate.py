"""The paper's measures of reconstruction and of control."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from neurosynth_jax.datasets.split import Piece, Split
from neurosynth_jax.dsp.fourier import hann, magnitude_blocks
from neurosynth_jax.dsp.mel import mel_filters
from neurosynth_jax.evaluation import report
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation, noise_baseline, spaced
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems.fader_rave import encoding
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.probe import SOUNDING_DB, probe

TITLES = {"multi_stft": "Multi-scale STFT", "mel_l1": "Mel L1", "cdpam": "JND (CDPAM)"}
_SIZES = (2048, 1024, 512, 256, 128)
_FEWEST_FRAMES = 5
_MOST_SCORED = 32
_MOST_EDITED, _MOST_PROBED = 16, 256
_MOST_SWAPPED = 4
_CONTROL_TITLES = {
    "spearman": "Spearman",
    "spearman_unchanged": "… with the knobs unchanged",
    "l1": "L1",
    "l1_unchanged": "… with the knobs unchanged",
}

Measure = Callable[[np.ndarray], Mapping[str, np.ndarray]]


def _magnitudes(audio: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate(list(magnitude_blocks(audio, window=hann(size), hop=size // 4)))


def multi_stft(original: np.ndarray, estimate: np.ndarray) -> float:
    """The paper's mSTFT, which is its training distance on the full band."""
    total = 0.0
    for size in _SIZES:
        a, b = (_magnitudes(x, size) / size**0.5 + 1e-7 for x in (original, estimate))
        total += np.linalg.norm(a - b) / np.linalg.norm(a) + np.abs(np.log(a / b)).mean()
    return float(total)


def score(
    original: np.ndarray, estimate: np.ndarray, *, sample_rate: int, with_cdpam: bool
) -> suite.Scores:
    filters = mel_filters(bands=512, size=2048, sample_rate=sample_rate)
    a, b = (_magnitudes(x, 2048) ** 2 @ filters for x in (original, estimate))
    names = ["cdpam"] if with_cdpam else []
    scores = {"multi_stft": multi_stft(original, estimate), "mel_l1": float(np.abs(a - b).mean())}
    return scores | suite.compare(original, estimate, sample_rate=sample_rate, names=names)


def own_measure(instrument: FaderRaveInstrument) -> Measure:
    """A function that measures loudness and every attribute as training did."""
    window = functools.partial(encoding.measure_window, instrument.meter)
    return functools.partial(encoding.by_windows, instrument.settings, window)


def _sounding(loudness: np.ndarray) -> np.ndarray:
    return loudness > loudness.max() - SOUNDING_DB


@dataclasses.dataclass(frozen=True)
class Swap:
    """One sound's controls, with some curves taken from another."""

    original: np.ndarray
    own: Controls
    wanted: Controls  # Only the swapped curves.
    counts: np.ndarray  # [frames]: true where there should be sound.
    coupled: bool = False  # The other knobs follow, where they otherwise keep their own curves.

    def render(self, instrument: FaderRaveInstrument, changes: Controls) -> np.ndarray:
        seconds = len(self.original) / instrument.sample_rate
        controls = instrument.couple(self.own, changes) if self.coupled else self.own | changes
        return instrument.render(controls, seconds=seconds)


def draw_swaps(
    instrument: FaderRaveInstrument,
    sounds: Sequence[np.ndarray],
    choose: Callable[[np.random.Generator], Sequence[str]],
    *,
    donors: Sequence[np.ndarray] = (),
    turns: int = 2,
) -> list[Swap]:
    """Draws `turns` swaps for each sound, of the curves that `choose` names.

    They come from `donors`, or else from another sound. Their sounding part is stretched over
    the sound's, and reversed on every other turn so that decaying curves also rise.
    """
    if len(sounds) < 2 and not donors:
        return []
    rng, measure, swaps = np.random.default_rng(0), own_measure(instrument), []
    curves = [measure(audio) for audio in (*sounds, *donors)]
    spans = [np.flatnonzero(_sounding(one["loudness"]))[[0, -1]] for one in curves]
    for index, own in enumerate(instrument.encode_many(sounds)):
        frames = np.arange(len(own["timbre"]))
        for turn in range(turns):
            if donors:
                other = len(sounds) + rng.integers(len(donors))
            else:
                other = (index + rng.integers(1, len(sounds))) % len(sounds)
            places = np.interp(frames, spans[index], spans[other][:: -1 if turn % 2 else 1])
            taken = {n: np.interp(places, np.arange(len(x)), x) for n, x in curves[other].items()}
            counts = _sounding(curves[index]["loudness"]) & _sounding(taken["loudness"])
            wanted = {name: instrument.controls[name].limit(taken[name]) for name in choose(rng)}
            if counts.sum() >= _FEWEST_FRAMES:
                swaps.append(Swap(sounds[index], own, wanted, counts))
    return swaps


def control(
    instrument: FaderRaveInstrument, swaps: Sequence[Swap], measure: Measure
) -> dict[str, float | None]:
    """How closely the output follows the swapped curves, beside a baseline with no swap.

    Spearman's correlation is taken within each sound and then averaged. L1 is in units of half
    the training data's span, as the paper scales its attributes, with loudness as linear RMS.
    """
    rows = []
    for swap in swaps:
        outputs = [measure(swap.render(instrument, changes)) for changes in (swap.wanted, {})]
        for name, curve in swap.wanted.items():
            extremes = np.asarray(instrument.weights["statistics"][name]["extremes"])
            wanted, *measured = (x[swap.counts] for x in (curve, *(one[name] for one in outputs)))
            if name == "loudness":
                extremes, wanted, *measured = (
                    10 ** (x / 20) for x in (extremes, wanted, *measured)
                )
            if np.ptp(wanted):
                ranks = [stats.spearmanr(wanted, x)[0] if np.ptp(x) else 0.0 for x in measured]
                errors = [2 * np.abs(wanted - x).mean() / np.ptp(extremes) for x in measured]
                rows.append([*ranks, *errors])
    names = ("spearman", "spearman_unchanged", "l1", "l1_unchanged")
    return {
        n: float(np.mean([row[i] for row in rows])) if rows else None for i, n in enumerate(names)
    }


def any_of(names: Sequence[str], count: int) -> Callable[[np.random.Generator], list[str]]:
    return lambda rng: [names[index] for index in rng.permutation(len(names))[:count]]


def cycle(instrument: FaderRaveInstrument, swap: Swap) -> np.ndarray:
    """The swapped sound, encoded again and given back its own attributes."""
    changed = instrument.encode(swap.render(instrument, swap.wanted))
    return swap.render(instrument, {"timbre": changed["timbre"]})


def _pairs(instrument: FaderRaveInstrument, pieces: Sequence[Piece]) -> Iterator[Pair]:
    for name, _, audio in pieces:
        controls, seconds = instrument.encode(audio), len(audio) / instrument.sample_rate
        from_prior = instrument.render(controls | {"timbre": 0}, seconds=seconds)
        baselines = {"timbre from the prior": from_prior} | noise_baseline(audio)
        yield Pair(name, audio, instrument.render(controls, seconds=seconds), baselines)


def _control(instrument: FaderRaveInstrument, draw: Callable[..., Any]) -> dict[str, Any]:
    names = instrument.settings.attributes
    choices = {name: any_of([name], 1) for name in names}
    for count in range(1, min(len(names), _MOST_SWAPPED) + 1):
        choices[f"any {count}"] = any_of(names, count)
    measure = own_measure(instrument)
    return {row: control(instrument, draw(x), measure) for row, x in choices.items()}


def evaluate(instrument: FaderRaveInstrument, split: Split, *, preset: str) -> Evaluation:
    with_cdpam = preset == "paper"
    pieces, names = spaced(split.scored, _MOST_SCORED), instrument.settings.attributes
    sounds = [piece.audio for piece in spaced(pieces, _MOST_EDITED)]
    scored = functools.partial(score, sample_rate=instrument.sample_rate, with_cdpam=with_cdpam)
    alone = len(split.validation) == 1  # With no other held-out sound to take curves from.
    donors = [piece.audio for piece in split.train[:_MOST_EDITED]] if alone else []
    draw = functools.partial(draw_swaps, instrument, sounds, donors=donors)
    swaps = draw(lambda _: names, turns=1) if names else []
    cycles = [scored(swap.original, cycle(instrument, swap)) for swap in swaps]
    restored = {"every attribute swapped and restored": suite.summarize(cycles)} if cycles else {}
    following = _control(instrument, draw)
    probed = [[piece.audio for piece in x] for x in (spaced(split.train, _MOST_PROBED), pieces)]
    read = probe(instrument, *probed) if names and split.validation and preset != "test" else {}
    spearman = following.get("any 1", {}).get("spearman")
    ending = (
        "" if spearman is None else f"; a swapped attribute follows with Spearman {spearman:.2f}"
    )
    return Evaluation(
        _pairs(instrument, pieces),
        TITLES,
        score=scored,
        facts={"Scored on": f"{'held-out' if split.validation else 'the training'} sounds"},
        more={"control": following, "cycle": next(iter(restored.values()), {}), "probe": read},
        headlines={"control.any 1.spearman": "Spearman of a swapped attribute"} if names else {},
        sections={
            "Control by another sound's curves": report.table(following, _CONTROL_TITLES),
            "The share of each attribute that a probe reads from the latent": report.table(
                {"held-out sounds": read} if read else {}, {name: name for name in names}
            ),
            "Cycle consistency": report.table(restored, TITLES),
        },
        summary=lambda x: f"Multi-scale STFT distance {x['metrics']['multi_stft']:.2f}{ending}",
    )
