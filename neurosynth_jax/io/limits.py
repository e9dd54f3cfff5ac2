"""What the product accepts. docs/data.md lists these."""

import numbers

from neurosynth_jax.errors import UserError, check_range

MAX_SECONDS = 2 * 3600
MIN_RATE_HZ = 1_000
MAX_RATE_HZ = 384_000
MAX_TABLE_BYTES = 32 * 2**20
MAX_TABLE_CELLS = 3_000_000  # An hour of two curves at 250 Hz.
MAX_MIDI_BYTES = 2**20
MAX_NOTES_AT_ONCE = 512
MAX_SOUNDFONT_BYTES = 2**30
MAX_MODEL_BYTES = 2**30
STRETCHES, TRANSPOSITIONS = (1 / 16, 16), (-48, 48)  # As factors, and in semitones.


def check_sample_rate(sample_rate: int, name: str = "the sample rate") -> None:
    if not isinstance(sample_rate, numbers.Integral):
        raise UserError(f"{name} is {sample_rate!r}: use a whole number of Hz")
    check_range(name, sample_rate, MIN_RATE_HZ, MAX_RATE_HZ)


def check_seconds(seconds: float) -> None:
    if isinstance(seconds, str):
        raise UserError(f"the length is {seconds!r}: give a number of seconds")
    if not 0 < seconds <= MAX_SECONDS:
        raise UserError(f"the length is {seconds:g} s: use more than 0 and at most {MAX_SECONDS} s")
