"""Descent with any optimiser, for the trainer and for inversion alike."""
