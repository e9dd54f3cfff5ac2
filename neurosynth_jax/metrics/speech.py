"""Measures from speech enhancement: segmental SNR, PESQ, and Hu and Loizou's (2008) composites."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.metrics.waveform import mean_over_channels

_RATE_HZ = 16_000  # Of wide-band PESQ.
_FRAME_SECONDS = 0.03
_FRAMES_AT_ONCE = 2048
_PESQ_SECONDS = 10  # Its C code overruns a fixed table of utterances on long input.
_LPC_ORDER = 16
_TINY = np.finfo(np.float64).eps
_KEPT_SHARE = 0.95  # The worst frames count as outliers.
# Klatt's 25 critical bands. Each centre lies one bandwidth above the one before, from 50 Hz.
_BANDWIDTHS_HZ = np.array([70.0] * 7 + [
    77.3724, 86.0056, 95.3398, 105.411, 116.256, 127.914, 140.423, 153.823, 168.154,
    183.457, 199.776, 217.153, 235.631, 255.255, 276.072, 298.126, 321.465, 346.136,
])  # fmt: skip
_CENTRES_HZ = 50 + np.cumsum(_BANDWIDTHS_HZ) - _BANDWIDTHS_HZ
# A constant, then the weights of PESQ, LLR, WSS and segmental SNR.
_REGRESSIONS = {
    "csig": (3.093, 0.603, -1.029, -0.009, 0.0),
    "cbak": (1.634, 0.478, 0.0, -0.007, 0.063),
    "covl": (1.594, 0.805, -0.512, -0.007, 0.0),
}


def _per_frame(
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
    reference: np.ndarray,
    estimate: np.ndarray,
    sample_rate: int,
) -> np.ndarray:
    """Measures Hann frames of 30 ms a quarter apart, but for the last, as in Loizou's code."""
    size = round(_FRAME_SECONDS * sample_rate)
    hop, window = size // 4, np.hanning(size + 2)[1:-1]
    a, b = (
        np.lib.stride_tricks.sliding_window_view(fit_length(x, max(len(x), size + hop)), size)[
            ::hop
        ]
        for x in (reference, estimate)
    )
    blocks = (slice(i, i + _FRAMES_AT_ONCE) for i in range(0, len(a), _FRAMES_AT_ONCE))
    return np.concatenate([measure(a[block] * window, b[block] * window) for block in blocks])[:-1]


@mean_over_channels
def segmental_snr_db(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> float:
    """The mean SNR of 30 ms frames, each limited to −10 to 35 dB."""

    def frame_snr(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        ratio = np.sum(a**2, axis=1) / (np.sum((a - b) ** 2, axis=1) + _TINY)
        return np.clip(10 * np.log10(ratio + _TINY), -10, 35)

    return float(_per_frame(frame_snr, reference, estimate, sample_rate).mean())


def _log_likelihood_ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """How much worse the estimate's linear predictor fits the reference than its own does."""
    lags = np.arange(_LPC_ORDER + 1)

    def fit(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = np.abs(np.fft.rfft(frames, 2 * frames.shape[1])) ** 2
        correlation = np.fft.irfft(power)[:, lags]
        correlation[:, 0] += 1e-12 * correlation[:, 0] + 1e-30  # Solvable for tones and silence.
        matrix = correlation[:, np.abs(lags[:, None] - lags)]
        weights = np.linalg.solve(matrix[:, 1:, 1:], matrix[:, 1:, :1])[..., 0]
        return matrix, np.pad(-weights, ((0, 0), (1, 0)), constant_values=1)

    (matrix, own), (_, other) = fit(a), fit(b)
    errors = [np.einsum("fi,fij,fj->f", filters, matrix, filters) for filters in (other, own)]
    return np.log(errors[0] / errors[1])


def _weighted_spectral_slope(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Klatt's distance between the slopes of critical-band spectra, weighted towards peaks."""
    size = 2 ** math.ceil(math.log2(2 * a.shape[1]))
    bins_per_hz, widths = size / _RATE_HZ, _BANDWIDTHS_HZ[:, None]
    offsets = np.arange(size // 2) - np.floor(_CENTRES_HZ[:, None] * bins_per_hz)
    filters = np.exp(-11 * (offsets / (widths * bins_per_hz)) ** 2) * widths.min() / widths
    filters *= filters > math.exp(-30 / (2 * 2.303))

    def slopes_and_weights(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = np.abs(np.fft.rfft(frames, size)[:, :-1]) ** 2
        levels = 10 * np.log10(np.maximum(power @ filters.T, 1e-10))
        slopes = np.diff(levels, axis=1)
        bands, rising = np.arange(slopes.shape[1]), slopes > 0
        # Uphill to the nearest peak. Going right, Loizou's code stops one band short, and the
        # regressions were fitted to that.
        right = np.minimum.accumulate(np.where(rising, len(bands), bands)[:, ::-1], axis=1)[:, ::-1]
        left = np.maximum.accumulate(np.where(rising, bands, -1), axis=1)
        peaks = np.take_along_axis(levels, np.where(rising, right - 1, left + 1), axis=1)
        below_top = levels.max(axis=1, keepdims=True) - levels[:, :-1]
        return slopes, 20 / (20 + below_top) / (1 + peaks - levels[:, :-1])

    (slopes_a, weights_a), (slopes_b, weights_b) = slopes_and_weights(a), slopes_and_weights(b)
    return np.average((slopes_a - slopes_b) ** 2, weights=weights_a + weights_b, axis=1)


def _pesq(reference: np.ndarray, estimate: np.ndarray) -> float | None:
    import pesq

    count = math.ceil(len(reference) / (_PESQ_SECONDS * _RATE_HZ))
    scores = []
    for a, b in zip(np.array_split(reference, count), np.array_split(estimate, count), strict=True):
        if a.any() and not b.any():  # Leaving this part out would reward the silence.
            return None
        # It refuses silence and clips under a quarter of a second.
        with contextlib.suppress(pesq.PesqError, ValueError), np.errstate(invalid="ignore"):
            scores.append(pesq.pesq(_RATE_HZ, a, b, "wb"))
    return float(np.mean(scores)) if scores else None


@mean_over_channels
def composites(
    reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int
) -> dict[str, float | None]:
    """Wide-band PESQ, and CSIG, CBAK and COVL from 1 to 5. All are None where PESQ is undefined."""
    a, b = (resample(x, from_rate=sample_rate, to_rate=_RATE_HZ) for x in (reference, estimate))
    quality = _pesq(a, b)
    if quality is None:
        return dict.fromkeys(["pesq", *_REGRESSIONS])
    terms = [1.0, quality]
    for measure in (_log_likelihood_ratio, _weighted_spectral_slope):
        values = np.sort(_per_frame(measure, a, b, _RATE_HZ))
        terms.append(values[: round(_KEPT_SHARE * len(values))].mean())
    terms.append(segmental_snr_db(a, b, sample_rate=_RATE_HZ))
    scores = {name: float(np.clip(np.dot(w, terms), 1, 5)) for name, w in _REGRESSIONS.items()}
    return {"pesq": quality, **scores}
