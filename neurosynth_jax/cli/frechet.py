"""The part of `neurosynth evaluate` that compares two folders as sets."""

from pathlib import Path
from typing import Any

import numpy as np

from neurosynth_jax.datasets.folders import find_files
from neurosynth_jax.errors import UserError
from neurosynth_jax.evaluation.embedders import Embedder, open_embedder
from neurosynth_jax.evaluation.frechet import frechet_distance, warn_if_few
from neurosynth_jax.io.audio import read_audio
from neurosynth_jax.io.decoding import UnreadableAudio
from neurosynth_jax.progress import progress_bar, say


def _embed(embedder: Embedder, path: Path) -> list[np.ndarray]:
    found = []
    files = find_files(path)[0] if path.is_dir() else [path]
    for file in progress_bar(files, desc="Embedding", unit="file"):
        try:
            found += embedder.embed([read_audio(file, sample_rate=embedder.sample_rate)])
        except UnreadableAudio as error:
            say(f"skipped {error}", stderr=True)
    if not found:
        raise UserError(f"no usable sound in {path}: give a folder with audio files")
    return found


def between_folders(
    reference: Path, estimate: Path, name: str, *, sample_rate: int
) -> dict[str, Any]:
    embedder = open_embedder(name, sample_rate=sample_rate)
    real, made = (_embed(embedder, path) for path in (reference, estimate))
    sets = np.concatenate(real), np.concatenate(made)
    distance = frechet_distance(*sets)
    warn_if_few(*sets)
    halves = [np.concatenate(real[start::2]) for start in (0, 1) if len(real) >= 4]
    return {
        "embedder": embedder.name,
        "distance": distance,
        "floor": frechet_distance(*halves) if halves else None,
        "embeddings": [len(rows) for rows in sets],
    }
