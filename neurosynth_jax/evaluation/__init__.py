"""Evaluation: a classifier as judge, the Fréchet distance, and a run's results and report."""
