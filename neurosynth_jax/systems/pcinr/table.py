"""The paper's Table 1: variants × data sets × seeds, with silence, noise and an ensemble."""

import csv
import dataclasses
import glob
import hashlib
import io
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, check_range, warn
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.files import write_json, write_text
from neurosynth_jax.metrics import suite
from neurosynth_jax.metrics.suite import Scores
from neurosynth_jax.systems import load
from neurosynth_jax.systems.pcinr import evaluate
from neurosynth_jax.training import hosts, run_folder
from neurosynth_jax.training.configs import apply_variant, config_name, load_config, override
from neurosynth_jax.training.train import check, train

__all__ = ["Study", "make_table"]

BASE = "pcinr"  # The row with no variant.
# Title, factor and decimals. The paper's MSE is in thousandths too.
_COLUMNS = {
    "cdpam": ("CDPAM", 1, 2),
    "multi_stft_mse": ("Multi-STFT MSE ×10³", 1e3, 2),
    "mse": ("MSE ×10³", 1e3, 2),
    "snr_db": ("Median SNR, dB", 1, 1),
}
Cells = dict[tuple[str, str], list[Scores]]  # By row and data set: each seed's scores.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """The runs of a table: each of `variants` on each of `configs`, once for each seed."""

    configs: Sequence[str]  # A config file for each data set.
    words: str  # The preset, and variants that every row has.
    overrides: Mapping[str, Any]
    variants: Sequence[str] = ("tcnn", BASE, "wide", "wr")
    extras: Sequence[str] = ()  # More variants, on the first data set only.
    seeds: int = 3
    epochs: int | None = None  # By default the preset's.

    def __post_init__(self) -> None:
        check_range("--seeds", self.seeds, 1, 100)
        if self.epochs is not None:
            check_range("--epochs", self.epochs, 1, 10**6)
        if not self.variants:
            raise UserError(f"--variants is empty: name at least one, such as {BASE}")
        for row in self.rows(self.configs[0]):
            self.config(self.configs[0], row)

    def rows(self, file: str) -> list[str]:
        return list(
            dict.fromkeys([*self.variants, *(self.extras if file == self.configs[0] else ())])
        )

    def config(self, file: str, row: str, seed: int = 0) -> ConfigDict:
        """Overrides come before the row's variant, so that they cannot erase it."""
        overrides = dict(self.overrides)
        decay = overrides.pop("loss.weight_decay", None)  # It is what sets the wr row apart.
        config = load_config(f"{file}:{self.words}", overrides)
        if row != BASE and row not in config.variants:
            apply_variant(config, row)
        if decay is not None and "wr" in config.variants:
            override(config, {"loss.weight_decay": decay})
        if config.system != BASE:
            raise UserError(
                "framed is a model of its own: train it with python -m experiments.pcinr"
            )
        config.unseen_notes = 0
        config.data.notes = config.data.notes.replace("{set}", config_name(file))
        config.seed += seed
        return config


def set_epochs(config: ConfigDict, epochs: int, *, sounds: int) -> None:
    """Sets the steps, and any learning-rate decay, to last `epochs` over this many sounds."""
    steps = math.ceil(epochs * sounds / config.train.batch_size)
    config.train.preview_every = max(config.train.preview_every, steps // 2)
    decay_steps = steps if config.optimizer.decay_steps else 0
    override(config, {"train.steps": steps, "optimizer.decay_steps": decay_steps})


def make_table(study: Study, workdir: Path | str) -> str:
    """Trains what is missing, writes table.md and table.csv, and returns the Markdown."""
    workdir = Path(workdir)
    for file in study.configs:
        for row in study.rows(file):
            check(study.config(file, row))
    data = _distinct_sets(study, workdir)
    first = study.config(study.configs[0], BASE)
    planned = first.data.count or len(data[study.configs[0]].clips)
    epochs = study.epochs or math.ceil(first.train.steps * first.train.batch_size / planned)
    cells: Cells = {}
    references: Cells = {}
    for file, sounds in data.items():
        name = config_name(file)
        for row in study.rows(file):
            folders = [workdir / f"{name}-{row}-seed{seed}" for seed in range(study.seeds)]
            runs = []
            for seed, folder in enumerate(folders):
                config = study.config(file, row, seed)
                set_epochs(config, epochs, sounds=len(sounds.clips))
                runs.append(_results(config, sounds, folder))
            cells[row, name] = [results["metrics"] for results in runs]
            references |= {(kind, name): [scores] for kind, scores in runs[0]["baselines"].items()}
            if row == BASE and study.seeds > 1:
                with_cdpam = runs[0]["metrics"].get("cdpam") is not None
                references["ensemble", name] = [
                    _ensemble(folders, sounds, workdir / f"{name}-ensemble.json", with_cdpam)
                ]
    order = ("ensemble", "silence", "noise")
    cells |= dict(sorted(references.items(), key=lambda item: order.index(item[0][0])))
    counts = ", ".join(f"{config_name(file)} {len(sounds.clips)}" for file, sounds in data.items())
    caption = (
        f"Training sounds: {counts}. {epochs} epochs. Mean ± standard deviation over "
        f"{study.seeds} seeds; the ensemble averages the waveforms of `{BASE}`'s seeds."
    )
    markdown = f"{to_markdown(cells)}\n{caption}\n"
    hosts.on_leader(lambda: write_text(workdir / "table.md", markdown))
    hosts.on_leader(lambda: write_text(workdir / "table.csv", to_csv(cells)))
    return markdown


def _distinct_sets(study: Study, workdir: Path) -> dict[str, Sounds]:
    data: dict[str, Sounds] = {}
    for file in study.configs:
        begun = min(workdir.glob(f"{glob.escape(config_name(file))}-*-seed0"), default=workdir)
        sounds = run_folder.load_data(study.config(file, BASE), begun, for_split=False)
        if any(sounds.fingerprint == other.fingerprint for other in data.values()):
            warn(f"{config_name(file)} chose the same sounds as an earlier set, and is left out")
        else:
            data[file] = sounds
    return data


def _results(config: ConfigDict, sounds: Sounds, folder: Path) -> dict[str, Any]:
    config = run_folder.resolve(config, folder)

    def finished() -> dict[str, Any] | None:
        if not (folder / "results.json").exists():
            return None
        run_folder.check_same_run(folder, "pcinr", config, sounds)
        results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
        # A run scored before the metrics extra was installed is scored again.
        unscored = results["metrics"].get("cdpam", 0) is None and suite.is_installed("cdpam")
        return None if results["step"] < config.train.steps or unscored else results

    if results := hosts.on_leader(finished):
        print(f"Finished already: {folder}")
        return results
    return train(config, folder, sounds=sounds)


def average(folders: Sequence[Path], sounds: Sounds) -> Iterator[Pair]:
    """Each training sound, beside the mean of several runs' reconstructions of it."""
    for pairs in zip(
        *(evaluate.reconstruct(load(folder), sounds) for folder in folders), strict=True
    ):
        mean = np.mean([pair.reconstruction for pair in pairs], axis=0)
        yield dataclasses.replace(pairs[0], reconstruction=mean)


def _ensemble(folders: Sequence[Path], sounds: Sounds, cache: Path, with_cdpam: bool) -> Scores:
    def score() -> Scores:
        members = [hashlib.sha256((f / "results.json").read_bytes()).hexdigest() for f in folders]
        known = json.loads(cache.read_text(encoding="utf-8")) if cache.exists() else {}
        if known.get("members") != members:
            rate = sounds.sample_rate
            scores = [
                evaluate.score(
                    pair.original, pair.reconstruction, sample_rate=rate, with_cdpam=with_cdpam
                )
                for pair in average(folders, sounds)
            ]
            known = {"members": members, "metrics": suite.summarize(scores)}
            write_json(cache, known)
        return known["metrics"]

    return hosts.on_leader(score)


def _statistics(seeds: Sequence[Scores], metric: str) -> tuple[float | None, float | None]:
    values = [value for scores in seeds if (value := scores.get(metric)) is not None]
    mean = float(np.mean(values)) if values else None
    return mean, float(np.std(values, ddof=1)) if len(values) > 1 else None


def to_markdown(cells: Cells) -> str:
    rows, sets = (list(dict.fromkeys(key[axis] for key in cells)) for axis in (0, 1))
    header = [f"{title}, {name}" for title, _, _ in _COLUMNS.values() for name in sets]
    lines = [["Model", *header], ["---"] * (1 + len(header))]
    for row in rows:
        line = [row]
        for metric, (_, factor, decimals) in _COLUMNS.items():
            for name in sets:
                seeds = cells.get((row, name), [])
                numbers = [v for v in _statistics(seeds, metric) if v is not None]
                absent = suite.why_missing(metric) if seeds and metric in seeds[0] else ""
                line.append(" ± ".join(f"{factor * v:.{decimals}f}" for v in numbers) or absent)
        lines.append(line)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def to_csv(cells: Cells) -> str:
    """A row for each model, data set and metric, in plain units."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["model", "data", "metric", "mean", "std", "runs"])
    for (row, name), seeds in cells.items():
        as_text = f"'{name}" if name.startswith(("=", "+", "-", "@")) else name  # Not a formula.
        for metric in seeds[0]:
            writer.writerow([row, as_text, metric, *_statistics(seeds, metric), len(seeds)])
    return text.getvalue()
