"""What may follow synthesis: the source mixed in, and the stock reverb."""

from collections.abc import Iterable, Iterator

import numpy as np

from neurosynth_jax.dsp.blocks import BlockReader
from neurosynth_jax.dsp.convolution import convolve_blocks, stock_response

REVERB_TAIL_SECONDS = 1.5


def add_reverb(
    blocks: Iterable[np.ndarray], wet: float, *, sample_rate: int
) -> Iterable[np.ndarray]:
    """The stock reverb. `wet`, from 0 to 1, is the echoes' share of an unchanged power."""
    if not wet:
        return blocks
    response = np.array(stock_response(sample_rate=sample_rate)) * np.float32(wet**0.5)
    response[0] = (1 - wet) ** 0.5
    return convolve_blocks(blocks, response)


def mix_in(
    blocks: Iterable[np.ndarray], source: Iterable[np.ndarray], share: float
) -> Iterator[np.ndarray]:
    other = BlockReader(source)
    for block in blocks:
        yield np.float32(1 - share) * block + np.float32(share) * other.read(len(block))
