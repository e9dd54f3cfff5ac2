"""Fader-RAVE with knobs of your own: `train(config, workdir, descriptors={name: function})`."""

from neurosynth_jax.training.train import train

__all__ = ["train"]
