"""`trumpet_48k` fine-tuned on 30 s of a saxophone, beside the same steps from scratch."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import neurosynth_jax as ns
from benchmarks.quality.full_band import RATE, replay
from benchmarks.quality.full_band_data import split

_SECONDS, _NOTES, _STEPS = 30, 15, (25, 200)


def run() -> dict[str, Any]:
    """The spectral loss on the pitches that were kept out."""
    paths, models = split("saxophone")[0], {"trumpet_48k as it is": ns.load("trumpet_48k")}
    with tempfile.TemporaryDirectory() as folder:
        for index in np.linspace(0, len(paths) - 1, _NOTES).round().astype(int):
            audio = ns.read_audio(paths[index], sample_rate=RATE)[: _SECONDS * RATE // _NOTES]
            ns.write_audio(Path(folder, "data", f"{index}.wav"), audio, sample_rate=RATE)
        for steps, init in itertools.product(_STEPS, ("trumpet_48k", None)):
            changes = {
                "train.steps": steps,
                "optimizer.decay_steps": steps,
                "train.review_every": 25,
            }
            config = ns.load_config(
                "tone_transfer:cpu,full_band", changes | {"data.source": f"{folder}/data"}
            )
            name = f"{steps} steps from {init or 'scratch'}"
            ns.train(config, Path(folder, name), init=init)
            models[name] = ns.load(Path(folder, name))
    scores = {name: replay(model, "saxophone")[0] for name, model in models.items()}
    losses = {name: x["model"] for name, x in scores.items()}
    losses |= {
        name: scores["trumpet_48k as it is"][name] for name in ("untrained", "fixed", "nearest")
    }
    print(losses)
    return losses
