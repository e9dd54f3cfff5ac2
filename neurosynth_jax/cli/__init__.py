"""The `neurosynth` command."""
