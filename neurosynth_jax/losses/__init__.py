"""Differentiable objectives, each for one example."""
