"""CDPAM (Manocha et al., 2021), a learned perceptual distance, on the `cdpam` package's weights.

That package needs PyTorch and does not run as installed, so only its weights file is used. The
convolutions go through FFTs, which takes about a quarter of the arithmetic.
"""

import functools
import hashlib
import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft

from neurosynth_jax.dsp.resampling import resample
from neurosynth_jax.errors import missing_extra
from neurosynth_jax.metrics.waveform import mean_over_channels
from neurosynth_jax.nn.torch_file import read_tensors

_RATE_HZ, _FULL_SCALE = 22_050, 32_768
_LAYERS, _TAPS, _FFT_SIZE = 16, 15, 32
_HALVE_EVERY, _STRIDE = 4, 16
_ACOUSTIC_CHANNELS = 512  # The last layer's other half describes content, and goes unused.
_CHUNK, _MARGIN = 2**16, 432  # The margin covers the receptive field, in whole strides.
_MOST_REMEMBERED = 4096


class _Network(NamedTuple):
    encoder: list[tuple[np.ndarray, np.ndarray]]  # Spectra [bins, in, out], and biases.
    head: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # Kernel, bias, channel weights.
    embeddings: dict[bytes, np.ndarray]  # A study scores the same references again and again.


@functools.cache
def _network() -> _Network:
    spec = importlib.util.find_spec("cdpam")
    if spec is None or spec.origin is None:
        raise missing_extra("CDPAM", "metrics")
    path = Path(spec.origin).parent / "CDPAM_trained" / "scratchJNDdefault_best_model.pth"
    tensors = read_tensors(path, "state")
    encoder = []
    for layer in range(_LAYERS):
        kept = slice(_ACOUSTIC_CHANNELS if layer == _LAYERS - 1 else None)
        kernel, bias = (
            tensors[f"base_encoder.encoder.{layer}.{n}"][kept] for n in ("weight", "bias")
        )
        scale, shift, mean, variance = (
            tensors[f"base_encoder.ebatch.{layer}.{name}"][kept]
            for name in ("weight", "bias", "running_mean", "running_var")
        )
        scale = scale / np.sqrt(variance + 1e-5)  # Batch normalisation, folded in.
        spectra = scipy.fft.rfft(kernel.T[::-1] * scale, _FFT_SIZE, axis=0)
        encoder.append((np.ascontiguousarray(spectra), (bias - mean) * scale + shift))
    head = [
        (
            tensors[f"model_dist.convs.{layer}.0.weight"],
            tensors[f"model_dist.convs.{layer}.0.bias"],
            tensors[f"model_dist.chan_w.{layer}"],
        )
        for layer in range(4)
    ]
    return _Network(encoder, head, {})


def _convolve(x: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """A centred convolution of [time, channels], by overlap-save."""
    hop = _FFT_SIZE - _TAPS + 1
    padded = np.pad(x, ((_TAPS // 2, _TAPS // 2 + -len(x) % hop), (0, 0)))
    blocks = np.lib.stride_tricks.sliding_window_view(padded, _FFT_SIZE, axis=0)[::hop]
    product = scipy.fft.rfft(blocks.transpose(2, 0, 1), axis=0) @ spectra
    valid = scipy.fft.irfft(product, axis=0)[_TAPS - 1 :]
    return valid.swapaxes(0, 1).reshape(-1, spectra.shape[2])[: len(x)]


def _features(samples: np.ndarray) -> np.ndarray:
    x = samples[:, None]
    for layer, (spectra, bias) in enumerate(_network().encoder, 1):
        x = _convolve(x, spectra)[:: 1 if layer % _HALVE_EVERY else 2] + bias
        np.maximum(x, 0.1 * x, out=x)
    return x


def _embed(audio: np.ndarray, sample_rate: int) -> np.ndarray:
    samples = resample(audio, from_rate=sample_rate, to_rate=_RATE_HZ)
    samples = np.round(_FULL_SCALE * samples).astype(np.float32)
    known, key = _network().embeddings, hashlib.sha256(samples.data).digest()
    if key not in known:
        total = np.zeros(_ACOUSTIC_CHANNELS)
        for start in range(0, max(len(samples), 1), _CHUNK):
            lead = min(start, _MARGIN)
            chunk = samples[start - lead : start + _CHUNK + _MARGIN]
            features = _features(chunk if len(chunk) else np.zeros(1, np.float32))
            total += features[lead // _STRIDE :][: _CHUNK // _STRIDE].sum(axis=0, dtype=np.float64)
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        known[key] = total / max(float(np.linalg.norm(total)), 1e-12)
    return known[key]


@mean_over_channels
def cdpam(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float:
    """0 for equal sounds; silence against a note is between 1 and 2."""
    pair = np.stack([_embed(reference, sample_rate), _embed(estimate, sample_rate)])
    head, distance = _network().head, 0.0
    for layer, (kernel, bias, channel_weights) in enumerate(head, 1):
        pair = pair @ kernel.T + bias
        if layer < len(head):
            pair = np.maximum(pair, 0.01 * pair)
        distance += np.abs((pair[0] - pair[1]) * channel_weights).sum()
    return float(distance)
