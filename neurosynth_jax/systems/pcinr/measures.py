"""The paper's measures of a reconstruction."""

import numpy as np

from neurosynth_jax.metrics import suite

_SHOWN = ("snr_db", "lsd_db", "mse", "multi_stft_mse", "cdpam")
TITLES = {name: suite.METRICS[name].title for name in _SHOWN}


def score(
    original: np.ndarray, estimate: np.ndarray, *, sample_rate: int, with_cdpam: bool
) -> suite.Scores:
    """The core metrics, and optionally CDPAM. The other optional metrics are for speech."""
    names = [*suite.CORE, "cdpam"] if with_cdpam else suite.CORE
    return suite.compare(original, estimate, sample_rate=sample_rate, names=names)
