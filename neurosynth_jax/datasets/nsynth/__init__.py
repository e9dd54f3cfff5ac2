"""NSynth (Engel et al., 2017): fetching a release, preparing it, and reading a TFDS set."""
