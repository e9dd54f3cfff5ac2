"""The Harmonic PCINR with parts taken away, on instruments held out of its training notes."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.harness import recordings_folder, trainer_of
from benchmarks.quality.notes import largest_bins, scores, transposition
from neurosynth_jax.systems.harmonic import analysis, inversion
from neurosynth_jax.systems.harmonic.fitting import Plan
from neurosynth_jax.training.configs import load_config

_RATE, _STEPS, _NOTES_EACH = 16_000, 4000, 4
_HELD_OUT = (
    "guitar_acoustic_015", "guitar_acoustic_018", "keyboard_acoustic_002", "mallet_acoustic_000",
    "mallet_acoustic_056",
)  # fmt: skip
_FITTING = Plan().waveform_steps
# Whether latents are shared, changes to the settings, and the steps on the waveform.
_ROWS: dict[str, tuple[bool, dict[str, Any], int]] = {
    "whole": (True, {}, _FITTING),
    "no shared latent": (False, {}, _FITTING),
    "no details": (True, {"level_terms": (), "phase_terms": (), "noise_terms": ()}, _FITTING),
    "no modes": (True, {"modes": 0}, _FITTING),
    "no steps on the waveform": (True, {}, 0),
}


def _train(paths: list[Path], *, share_latents: bool) -> ns.Instrument:
    with tempfile.TemporaryDirectory() as folder:
        names = Path(folder, "names.txt")
        names.write_text("\n".join(path.stem for path in paths))
        overrides = {"data.source": str(paths[0].parent), "data.notes": str(names)}
        schedule = {"train.steps": _STEPS, "optimizer.decay_steps": _STEPS}
        config = load_config(
            "harmonic:cpu", overrides | schedule | {"share_latents": share_latents}
        )
        return trainer_of(config).trained()


def run() -> dict[str, Any]:
    paths = sorted((recordings_folder() / "nsynth/train").iterdir())
    whole = {
        p.stem: ns.read_audio(p, sample_rate=_RATE) for p in paths if p.stem.startswith(_HELD_OUT)
    }
    seen = [path for path in paths if path.stem not in whole]
    trained = {shared: _train(seen, share_latents=shared) for shared in (True, False)}
    originals: dict[str, np.ndarray] = {}
    for player in _HELD_OUT:
        names = [name for name in whole if name.startswith(player)]
        chosen = ((np.arange(_NOTES_EACH) + 0.5) * len(names) / _NOTES_EACH).astype(int)
        originals |= {names[index]: whole[names[index]][:_RATE] for index in chosen}

    dft = {name: largest_bins(audio, 255) for name, audio in originals.items()}
    results: dict[str, Any] = {"DFT, 85 bins": scores(originals, dft, list(originals))}
    for row, (shared, changes, steps) in _ROWS.items():
        settings = dataclasses.replace(trained[shared].settings, **changes)
        instrument = dataclasses.replace(trained[shared], settings=settings)
        plan = Plan(waveform_steps=steps)
        codes = {
            name: inversion.invert(
                settings, instrument.weights, analysis.analyze(x, settings), plan
            )
            for name, x in originals.items()
        }
        replayed = {name: instrument.render(code, seconds=1) for name, code in codes.items()}
        moved = transposition(instrument, whole, codes, list(whole))
        results[row] = [*scores(originals, replayed, list(originals)), moved]
        print(f"{row}: {results[row]}", flush=True)
    return results
