"""The paper's Table 1: variants × data sets × seeds, with silence, noise and an ensemble."""

import dataclasses
import functools
import glob
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, check_range, warn
from neurosynth_jax.evaluation import tables
from neurosynth_jax.metrics import suite
from neurosynth_jax.systems import load
from neurosynth_jax.systems.pcinr import evaluate
from neurosynth_jax.training import hosts, run_folder
from neurosynth_jax.training import study as studies
from neurosynth_jax.training.configs import config_name, load_config, override
from neurosynth_jax.training.rows import Row, set_epochs

__all__ = ["Study", "make_table"]

BASE = "pcinr"  # The row with no variant.
_COLUMNS = {
    "cdpam": "CDPAM",
    "multi_stft_mse": "Multi-STFT MSE ×10³",
    "mse": "MSE ×10³",  # The paper's is in thousandths too.
    "snr_db": "Median SNR, dB",
}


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
        self.rows(self.configs[0])

    def rows(self, file: str) -> list[Row]:
        names = [*self.variants, *(self.extras if file == self.configs[0] else ())]
        return [self.row(file, name) for name in dict.fromkeys(names)]

    def row(self, file: str, name: str) -> Row:
        overrides = dict(self.overrides)
        decay = overrides.pop("loss.weight_decay", None)  # It is what sets the wr row apart.
        row = Row.of(name, load_config(f"{file}:{self.words}", overrides), name)
        if row.config.system != BASE or name == "framed":
            raise UserError("framed is a model of its own: use python -m experiments.study")
        if decay is not None and "wr" in row.config.variants:
            override(row.config, {"loss.weight_decay": decay})
        row.config.data.notes = row.config.data.notes.replace("{set}", config_name(file))
        return row


def make_table(study: Study, workdir: Path | str) -> str:
    """Trains what is missing, writes the files of `ns.study`, and returns the Markdown."""
    folder = studies.study_folder(workdir)
    data, first = _distinct_sets(study, folder), study.row(study.configs[0], BASE).config
    planned = first.data.count or len(data[study.configs[0]].clips)
    epochs = study.epochs or math.ceil(first.train.steps * first.train.batch_size / planned)
    cells, every = tables.Cells(), dict[str, list[studies.Run]]()
    for file, sounds in data.items():
        name, rows = config_name(file), study.rows(file)
        for row in rows:
            set_epochs(row.config, epochs, sounds=len(sounds.clips))
        runs = studies.run_rows(rows, folder, seeds=study.seeds, prefix=f"{name}-", sounds=sounds)
        cells |= studies.cells_of(runs, name)
        every |= {f"{row}, {name}": own for row, own in runs.items()}
        if len(members := [run for run in runs.get(BASE, ()) if run.scores]) > 1:
            cells["ensemble", name] = [
                hosts.on_leader(functools.partial(_ensemble, members, sounds))
            ]
    counts = ", ".join(f"{config_name(file)} {len(sounds.clips)}" for file, sounds in data.items())
    caption = (
        f"Training sounds: {counts}. {epochs} epochs. Mean ± standard deviation over "
        f"{study.seeds} seeds; the ensemble averages the waveforms of `{BASE}`'s seeds."
    )
    table = tables.Table(cells, _COLUMNS, caption)
    studies.write(table, every, folder, title="PCINR: Table 1")
    return str(table)


def _distinct_sets(study: Study, workdir: Path) -> dict[str, Sounds]:
    data: dict[str, Sounds] = {}
    for file in study.configs:
        begun = min(workdir.glob(f"{glob.escape(config_name(file))}-*-seed0"), default=workdir)
        sounds = run_folder.load_data(study.row(file, BASE).config, begun, for_split=False)
        if any(sounds.fingerprint == other.fingerprint for other in data.values()):
            warn(f"{config_name(file)} chose the same sounds as an earlier set, and is left out")
        else:
            data[file] = sounds
    return data


def _ensemble(runs: Sequence[studies.Run], sounds: Sounds) -> suite.Scores:
    """The scores of the mean of several runs' reconstructions."""
    options: Any = {"sample_rate": sounds.sample_rate, "with_cdpam": "cdpam" in runs[0].scores}
    versions = zip(*(evaluate.reconstruct(load(run.folder), sounds) for run in runs), strict=True)
    means = ((x[0].original, np.mean([pair.reconstruction for pair in x], 0)) for x in versions)
    return suite.summarize([evaluate.score(*pair, **options) for pair in means])
