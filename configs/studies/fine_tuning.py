"""`trumpet_48k` fine-tuned on another instrument, beside the same steps from scratch.

python -m experiments.study --config=configs/studies/fine_tuning.py:cpu --data=FOLDER
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import load_config

STUDY = {
    "rows": {
        f"{steps} steps from {start}": f"{init}+train.steps={steps}+optimizer.decay_steps={steps}"
        for steps in (25, 200)
        for start, init in (("scratch", "base"), ("the trumpet", "init=trumpet_48k"))
    },
    "columns": {"spectral_loss": "Spectral loss"},
}


def get_config(words: str = "") -> ConfigDict:
    return load_config(f"tone_transfer:full_band,{words}", {"train.review_every": 25})
