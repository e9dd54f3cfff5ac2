"""PCINR's Table 1 on so few notes that the curves flatten, with λ raised until it acts.

    python -m experiments.study --config=configs/studies/pcinr_claims.py --data=NOTES

A claim holds if the means differ its way by more than the sum of their deviations, and fails if
they so differ the other way. Hiss is the excess of the STFT's magnitudes over the note's.

- A PCINR has a lower MSE and CDPAM than a TCNN of its size.
- It has more hiss than the TCNN.
- Less depth lessens the hiss.
- Weight regularisation lessens the hiss, at some λ that moves the MSE.
- It is sensitive to ω₀: the MSE rises at another.
"""

from ml_collections import ConfigDict

from neurosynth_jax.training.configs import load_config

FEW_NOTES = {
    "data.count": 4,
    "data.seconds": 0.25,
    "train.batch_size": 4,
    "train.precision": "float32",
    "optimizer.decay_steps": 3000,
    "train.steps": 3000,
    "train.preview_every": 300,
}
TWICE = {"optimizer.decay_steps": 6000, "train.steps": 6000}
STUDY = {
    "rows": {
        "PCINR": "base",
        "TCNN": "tcnn",
        "PCINR for twice the steps": TWICE,  # A decaying rate flattens any curve.
        "TCNN for twice the steps": ["tcnn", TWICE],
        "Wide": "wide",
        "WR at the authors' λ": "wr",
        "WR at 8 times that": "loss.weight_decay=1",
        "WR at 32 times that": "loss.weight_decay=4",
        "With SIREN's ω₀ of 30": "model.first_omega=30+model.hidden_omega=30",
    },
    "columns": {
        "cdpam": "CDPAM",
        "mse": "MSE ×10³",
        "snr_db": "Median SNR (dB)",
        "lsd_db": "LSD (dB)",
        "multi_stft_excess": "Hiss ×10³",
    },
    "held_out": 0,  # The paper scores its training notes.
}


def get_config(words: str = "") -> ConfigDict:
    is_quick = load_config(f"diverse:{words}").preset == "quick"
    return load_config(f"diverse:{words}", FEW_NOTES if is_quick else {})
