"""Harmonic PCINR: a sine network shapes the partials and noise of a note at any pitch."""
