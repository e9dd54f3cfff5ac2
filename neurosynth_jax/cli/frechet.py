"""The part of `neurosynth evaluate` that compares two folders as sets, and its reader."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from neurosynth_jax.datasets.folders import find_files
from neurosynth_jax.dsp.resampling import fit_length, resample
from neurosynth_jax.errors import UserError
from neurosynth_jax.evaluation.frechet import frechet_distance, warn_if_few
from neurosynth_jax.io.audio import read_channels
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import progress_bar, say

if TYPE_CHECKING:
    from neurosynth_jax.evaluation.embedders import Embedder

_WAVEFORM_RATE_HZ = 16_000  # An ONNX file does not say which rate its network takes.


def read_at(path: Path, sample_rate: int | None) -> tuple[np.ndarray, int]:
    """[samples, channels] and their rate, which by default is the file's own."""
    audio, own = read_channels(path)
    if sample_rate is None or sample_rate == own:
        return audio, own
    audio = np.stack([resample(x, from_rate=own, to_rate=sample_rate) for x in audio.T], axis=1)
    return fit_length(audio, max(len(audio), 1)), sample_rate


def _embed(embedder: "Embedder", path: Path) -> list[np.ndarray]:
    embeddings = []
    files = find_files(path)[0] if path.is_dir() else [path]
    for file in progress_bar(files, desc="Embedding", unit="file"):
        try:
            channels = read_at(file, embedder.sample_rate)[0].T
            embeddings.append(np.concatenate(embedder.embed(list(channels))))
        except UnreadableAudio as error:
            say(f"skipped {error}", stderr=True)
    if not embeddings:
        raise UserError(f"no usable sound in {path}: give a folder with audio files")
    return embeddings


def between_folders(
    reference: Path, estimate: Path, name: str, *, sample_rate: int | None
) -> dict[str, Any]:
    from neurosynth_jax.evaluation.embedders import open_embedder  # It is slow to import.

    embedder = open_embedder(name, sample_rate=sample_rate or _WAVEFORM_RATE_HZ)
    real, made = (_embed(embedder, path) for path in (reference, estimate))
    sets = np.concatenate(real), np.concatenate(made)
    distance = frechet_distance(*sets)
    warn_if_few(*sets)
    halves = [np.concatenate(real[start::2]) for start in (0, 1) if len(real) >= 4]
    return {
        "embedder": embedder.name,
        "sample_rate": embedder.sample_rate,
        "distance": distance,
        "floor": frechet_distance(*halves) if halves else None,
        "embeddings": [len(rows) for rows in sets],
    }
