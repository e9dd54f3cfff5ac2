"""Tone Transfer (Carney et al., 2021): pitch and loudness in, one instrument's sound out."""
