"""What may follow synthesis: the source mixed in, the stock reverb, and a loop."""

from collections.abc import Iterable, Iterator

import numpy as np

from neurosynth_jax.dsp.blocks import BlockReader
from neurosynth_jax.dsp.convolution import convolve_blocks, stock_response
from neurosynth_jax.precision import in_32_bits

REVERB_TAIL_SECONDS = 1.5
_FADE_SECONDS = 0.05
LOOP_SECONDS, LOOP_SPARE_SECONDS = (0.5, 600), 0.45  # It is held whole; and takes so much more.
_SETTLING_SECONDS, _SEAM_SECONDS, _PERIOD_SECONDS = 0.1, 0.25, 0.02
_PERIODIC = 0.7  # A correlation.


@in_32_bits
def add_reverb(
    blocks: Iterable[np.ndarray], wet: float, *, sample_rate: int
) -> Iterable[np.ndarray]:
    """The stock reverb. `wet`, from 0 to 1, is the echoes' share of an unchanged power."""
    if not wet:
        return blocks
    response = np.array(stock_response(sample_rate=sample_rate)) * np.float32(wet**0.5)
    response[0] = (1 - wet) ** 0.5
    return reverberate(blocks, response, sample_rate=sample_rate)


def reverberate(
    blocks: Iterable[np.ndarray], response: np.ndarray, *, sample_rate: int
) -> Iterator[np.ndarray]:
    """Convolves, keeping the length. The end fades, since echoes that are cut off would click."""
    held, fade = np.zeros(0, np.float32), round(_FADE_SECONDS * sample_rate)
    for block in convolve_blocks(blocks, response):
        ready, held = np.split(np.concatenate([held, block]), [-fade])
        yield ready
    yield held * np.cos(np.linspace(0, np.pi / 2, len(held), dtype=np.float32)) ** 2


def mix_in(
    blocks: Iterable[np.ndarray], source: Iterable[np.ndarray], share: float
) -> Iterator[np.ndarray]:
    other = BlockReader(source)
    for block in blocks:
        yield np.float32(1 - share) * block + np.float32(share) * other.read(len(block))


def looped(audio: np.ndarray, seconds: float, *, sample_rate: int) -> np.ndarray:
    """[samples, channels] whose end fades into what precedes its start.

    Noise keeps its length. A tone may take up to a period more, so that it meets itself in phase.
    """
    lead, seam, reach, length = (
        round(x * sample_rate) for x in (_SETTLING_SECONDS, _SEAM_SECONDS, _PERIOD_SECONDS, seconds)
    )
    head, rest = np.split(audio[lead:].astype(float), [seam])
    tails = rest[length - seam : length + reach]
    products = sum(np.correlate(x, y) for x, y in zip(tails.T, head.T, strict=True))
    likeness = np.asarray(products) / (np.linalg.norm(head) * np.linalg.norm(tails[:seam]) + 1e-30)
    shift = int(likeness.argmax()) if likeness.max() > _PERIODIC else 0
    turn = np.linspace(0, np.pi / 2, seam)[:, None]
    power = 1 + np.clip(likeness[shift], -0.5, 1) * np.sin(2 * turn)
    joint = (np.cos(turn) * tails[shift:][:seam] + np.sin(turn) * head) / np.sqrt(power)
    return np.concatenate([rest[: length + shift - seam], joint], dtype=np.float32)
