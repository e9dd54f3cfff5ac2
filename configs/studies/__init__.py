"""Configs for `python -m experiments.study`. docs/claims.md has their results."""
