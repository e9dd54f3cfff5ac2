"""Config files for the experiments."""
