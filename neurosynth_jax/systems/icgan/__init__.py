"""ICGAN (Liu and Jin, 2024): classes of sound effects, blended by sliders."""
