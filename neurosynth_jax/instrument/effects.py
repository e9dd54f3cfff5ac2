"""What may follow synthesis: the source mixed in, and the stock reverb."""

from collections.abc import Iterable, Iterator

import numpy as np

from neurosynth_jax.dsp.blocks import BlockReader
from neurosynth_jax.dsp.convolution import convolve_blocks, stock_response
from neurosynth_jax.instrument.precision import in_32_bits

REVERB_TAIL_SECONDS = 1.5
_FADE_SECONDS = 0.05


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
