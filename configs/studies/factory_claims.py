"""The Sound Model Factory on textures: does the GRU sound as the GAN does?

    python -m experiments.study --config=configs/studies/factory_claims.py --data=TEXTURES

TEXTURES has a subfolder for each class. `--config.corners` chooses the corners of every row but
one. A claim holds if the means differ its way by more than the sum of their deviations:

- The judge gives the GRU's sound the class of the GAN's: κ is above that of filtered noise.
- Smoothing evens the mesh: its coefficient of variation falls.
"""

from flax import traverse_util
from ml_collections import ConfigDict

from configs.sound_model import LAPTOP, PAPER
from neurosynth_jax.training.configs import load_config

ADDITIONS = {
    "gan": ("gan.standardize", "gan.grain", "gan.event_width", "gan_training.anchor_weight"),
    "mesh": ("mesh.power", "mesh.constrain_edges"),
    "gru": ("model.head", "model.taps", "model.rounded", "gru_training.carry"),
}
_PAPER = traverse_util.flatten_dict(PAPER, sep=".")
AS_PUBLISHED = {key: _PAPER[key] for keys in ADDITIONS.values() for key in keys}
SMALL = {
    "data.count": 0,
    "gan_training.steps": (0, 0, 0, 300, 1500),
    "gan_training.event_steps": 1500,
    "mesh.seconds": 2.0,
    "gru_training.decay_steps": 4000,
    "train.steps": 4000,
    "train.preview_every": 4000,
    "judge.steps": 500,
}
OURS = {key: LAPTOP[key] for key in AS_PUBLISHED}
STUDY = {
    "rows": {
        "The paper's": "base",
        "With our GRU": {key: LAPTOP[key] for key in ADDITIONS["gru"]},
        "With our GAN": {key: LAPTOP[key] for key in ADDITIONS["gan"]},
        "With all": OURS,
        "With all on far-apart corners": OURS | {"corners": ""},
        "With all and firmer anchors": OURS
        | {"gan_training.anchor_weight": 10.0, "gan_training.anchor_blends": 0.8},
    },
    "columns": {
        "agreement.same_class": "Same class",
        "agreement.kappa": "κ",
        "ceiling.kappa": "κ of the GAN with itself",
        "filtered_noise.kappa": "κ of filtered noise",
        "middles.lower": "The lower edge's middle",
        "middles.upper": "The upper's",
        "mesh.before.variation": "Variation before smoothing",
        "mesh.after.variation": "After",
    },
}


def get_config(words: str = "") -> ConfigDict:
    is_quick = load_config(f"sound_model:{words}").preset == "quick"
    return load_config(f"sound_model:texture,{words}", AS_PUBLISHED | (SMALL if is_quick else {}))
