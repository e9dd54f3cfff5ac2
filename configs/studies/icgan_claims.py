"""ICGAN against a CGAN: the paper's model at the preset's size, and then with each addition.

    python -m experiments.study --config=configs/studies/icgan_claims.py --data=FOLDER

FOLDER should have six to ten classes, as the paper's sets do. A claim holds if the means differ
its way by more than the sum of their deviations, and fails if they so differ the other way:

- At σ = 1, ICGAN's transitions are wider than the CGAN's.
- At σ = 1, its Fréchet distance is lower than the CGAN's, and lower than without the envelope.
- Blending the envelopes too raises the MSD.

A row whose takes are recognised no more often than the untrained model's settles nothing.
"""

from ml_collections import ConfigDict

from configs.icgan import LAPTOP, PAPER
from neurosynth_jax.training.configs import load_config

ADDITIONS = {
    "level gain": ("model.level_gain", "examples.jitter_db"),
    "grain": ("model.grain", "model.frame_noise"),
    "our critic": ("loss.critic", "loss.critic_width", "loss.class_weight"),
    "reconstruction": ("loss.reconstruction_weight", "loss.latent_weight", "loss.colour_weight"),
    "mixed examples": ("examples.mix", "examples.chain", "examples.from_start"),
}
OURS = [key for keys in ADDITIONS.values() for key in keys] + ["loss.spread"]
AS_PUBLISHED = {
    key: PAPER[key.split(".")[0]][key.split(".")[1]]  # type: ignore[index]
    for key in (*OURS, "loss.divergence_weight")
}
SMALL = {
    "model.frames": 32,
    "model.griffin_lim": 2,
    "loss.critic_width": 8,
    "optimizer.learning_rate": 1e-3,
    "optimizer.decay_steps": 5000,
    "train.steps": 5000,
    "train.preview_every": 5000,
    "evaluation.pairs": 10,
    "evaluation.points": 21,
}
STUDY = {
    "rows": {
        "ICGAN at σ = 1": "base",
        "ICGAN at σ = 0.5": "loss.spread=0.5",
        "ICGAN at σ = 0.2": "loss.spread=0.2",
        "CGAN": "cgan",
        "ICGAN-n": "no_envelope",
        **{f"With {name}": {key: LAPTOP[key] for key in keys} for name, keys in ADDITIONS.items()},
        "With all at σ = 0.2": {key: LAPTOP[key] for key in OURS},
        "With all at σ = 0.5": {key: LAPTOP[key] for key in OURS} | {"loss.spread": 0.5},
    },
    "columns": {
        "quality.takes.recognised": "Recognised",
        "quality.takes.frechet": "Fréchet",
        "control.classes blended.msd": "MSD",
        "control.envelopes too.msd": "MSD, envelopes too",
        "control.classes blended.width": "Width",
        "control.classes blended.spectral_width": "Spectral width",
    },
}


def get_config(words: str = "") -> ConfigDict:
    is_quick = load_config(f"icgan:{words}").preset == "quick"
    return load_config(f"icgan:{words}", AS_PUBLISHED | (SMALL if is_quick else {}))
