"""All metrics at once, for one pair and for many."""

import importlib.util
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from neurosynth_jax.errors import check_range, unknown
from neurosynth_jax.metrics import hearing, spectral, speech, waveform

Scores = dict[str, float | None]
Measure = Callable[..., Mapping[str, float | None]]


def _simple(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> Scores:
    mse, derivative = (
        waveform.mse(reference, estimate),
        waveform.derivative_mse(reference, estimate),
    )
    return {
        "snr_db": waveform.snr_db(reference, estimate),
        "si_sdr_db": waveform.si_sdr_db(reference, estimate),
        "segmental_snr_db": speech.segmental_snr_db(reference, estimate, sample_rate=sample_rate),
        "lsd_db": spectral.lsd_db(reference, estimate),
        "mse": mse,
        "derivative_mse": derivative,
        "mse_plus_derivative": mse + derivative,
    }


def _cdpam(reference: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> Scores:
    from neurosynth_jax.metrics.cdpam import cdpam  # SciPy is slow to import.

    return {"cdpam": cdpam(reference, estimate, sample_rate=sample_rate)}


def _alone(function: Callable[..., float | None]) -> Measure:
    return lambda *pair, sample_rate: {function.__name__: function(*pair, sample_rate=sample_rate)}


class Metric(NamedTuple):
    title: str
    measure: Measure  # Gives this metric, and those that share its work.
    package: str | None = None  # Of the metrics extra.
    fixed_rate: int | None = None  # In Hz, if it is defined at one rate and resamples to that.


METRICS = {
    "snr_db": Metric("SNR (dB, median)", _simple),
    "si_sdr_db": Metric("SI-SDR (dB, median)", _simple),
    "segmental_snr_db": Metric("Segmental SNR (dB)", _simple),
    "lsd_db": Metric("LSD (dB)", _simple),
    "mel_distance_db": Metric("Mel distance (dB)", _alone(spectral.mel_distance_db)),
    "mse": Metric("MSE", _simple),
    "derivative_mse": Metric("Derivative MSE", _simple),
    "mse_plus_derivative": Metric("MSE + derivative MSE", _simple),
    "dft_mse": Metric("DFT MSE", spectral.dft_distances),
    "dft_wasserstein_hz": Metric("DFT Wasserstein (Hz)", spectral.dft_distances),
    "dft_excess": Metric("DFT excess", spectral.dft_distances),
    "dft_deficit": Metric("DFT deficit", spectral.dft_distances),
    "dft_phase_mse": Metric("DFT phase MSE", spectral.dft_distances),
    "multi_stft_mse": Metric("Multi-STFT MSE", spectral.multi_stft_distances),
    "multi_stft_wasserstein_hz": Metric(
        "Multi-STFT Wasserstein (Hz)", spectral.multi_stft_distances
    ),
    "multi_stft_excess": Metric("Multi-STFT excess", spectral.multi_stft_distances),
    "multi_stft_deficit": Metric("Multi-STFT deficit", spectral.multi_stft_distances),
    "zimtohrli": Metric("Zimtohrli", _alone(hearing.zimtohrli), "zimtohrli", hearing.RATE_HZ),
    "visqol": Metric("ViSQOL", _alone(hearing.visqol), "visqol", hearing.RATE_HZ),
    "cdpam": Metric("CDPAM", _cdpam, "cdpam", 22_050),
    "pesq": Metric("PESQ", speech.composites, "pesq", 16_000),
    "csig": Metric("CSIG", speech.composites, "pesq", 16_000),
    "cbak": Metric("CBAK", speech.composites, "pesq", 16_000),
    "covl": Metric("COVL", speech.composites, "pesq", 16_000),
}
CORE = tuple(name for name, metric in METRICS.items() if metric.package is None)


def is_installed(name: str) -> bool:
    package = METRICS[name].package if name in METRICS else None
    return package is None or importlib.util.find_spec(package) is not None


def check_names(names: Iterable[str] | None) -> list[str]:
    names = list(METRICS if names is None else names)
    for name in names:
        if name not in METRICS:
            raise unknown("metric", name, METRICS)
    return names


def compare(
    reference: np.ndarray,
    estimate: np.ndarray,
    *,
    sample_rate: int,
    names: Iterable[str] | None = None,
) -> Scores:
    """The metrics in `names`, by default all of docs/metrics.md.

    Both are [samples] or [samples, channels]. They are scored at `sample_rate`, except by the
    metrics that are defined at a `fixed_rate`.

    A value is None if the metrics extra is needed and not installed, or if the metric is
    undefined for this pair, as PESQ is for silence.
    """
    names = check_names(names)
    check_range("the sample rate", sample_rate, 1000, np.inf)
    waveform.channel_pairs(reference, estimate)  # Checks them, even if no metric is installed.
    scores: Scores = {}
    for name in names:
        if name not in scores and is_installed(name):
            scores |= METRICS[name].measure(reference, estimate, sample_rate=sample_rate)
    return {name: scores.get(name) for name in names}


def summarize(scores: Sequence[Scores]) -> Scores:
    """Means over the pairs that have a value; for SNR the median, which no exact copy inflates."""
    summary: Scores = {}
    for name in scores[0]:
        values = [value for score in scores if (value := score[name]) is not None]
        centre = np.median if name in ("snr_db", "si_sdr_db") else np.mean
        summary[name] = float(centre(values)) if values else None
    return summary


def why_missing(name: str) -> str:
    return "undefined" if is_installed(name) else "needs the metrics extra"


def as_text(name: str, value: float | None, *, digits: int) -> str:
    return why_missing(name) if value is None else f"{value:.{digits}g}"
