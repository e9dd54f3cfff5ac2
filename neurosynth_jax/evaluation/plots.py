"""The report's pictures, as PNG bytes."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from neurosynth_jax.dsp.fourier import magnitude_blocks
from neurosynth_jax.dsp.loudness import gain_to_db

Journal = Sequence[Mapping[str, Any]]
INK, ACCENT = "#22252b", "#d9541e"
_FLOOR_DB = -90
_CLOSE_UP_SECONDS = 0.015


def to_png(figure: Figure) -> bytes:
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=8, length=2)
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def _title(axes: Any, text: str) -> None:
    # Without a height, matplotlib lays out every tick again to find one.
    axes.set_title(text, fontsize=9, loc="left", y=1, parse_math=False)


def curves(rows: Journal) -> bytes:
    """A panel for each measurement in the rows of metrics.jsonl."""
    return curves_by_row({"": [rows]})


def curves_by_row(journals: Mapping[str, Sequence[Journal]]) -> bytes:
    """The same for several runs of each name, which share a colour."""
    every = [row for runs in journals.values() for rows in runs for row in rows]
    names = list(dict.fromkeys(key for row in every for key in row if key not in ("step", "stage")))
    columns, many = min(len(names), 3), len(journals) > 1
    lines, legend = -(-len(names) // columns), {}
    figure = Figure(figsize=(10, 2.3 * lines + 0.1 * len(journals) * many), layout="constrained")
    for index, name in enumerate(names):
        axes = figure.add_subplot(lines, columns, index + 1)
        for number, (label, runs) in enumerate(journals.items()):
            for rows in runs:
                if points := [(row["step"], row[name]) for row in rows if name in row]:
                    style: Any = {"color": f"C{number}" if many else ACCENT, "linewidth": 1}
                    style["linestyle"] = ("-", "--", ":")[number // 10 % 3]  # Colours come round.
                    marker = "." if len(points) < 40 else ""
                    (legend[label],) = axes.plot(*np.transpose(points), marker=marker, **style)
        values = [row[name] for row in every if name in row]
        if not name.endswith("_db") and 0 < 20 * min(values) < max(values):
            axes.set_yscale("log")
        _title(axes, name)
        axes.set_xlabel("step", fontsize=8)
    if many:
        labels = [label.replace("$", r"\$") for label in legend]
        figure.legend(legend.values(), labels, loc="outside lower center", ncols=3, fontsize=8)
    return to_png(figure)


def _spectrogram(axes: Any, audio: np.ndarray, title: str, sample_rate: int) -> None:
    hop = max(len(audio) // 300, 1)
    # Its side lobes are faint, and 32 ms or more part the harmonics of a low note.
    window = np.kaiser(512 * max(round(sample_rate / 16_000), 1), 10)
    magnitudes = np.concatenate(list(magnitude_blocks(audio, window=window, hop=hop)))
    levels = gain_to_db(magnitudes * 2 / window.sum())
    extent = (0, len(audio) / sample_rate, 0, sample_rate / 2000)
    axes.imshow(
        levels.T, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=_FLOOR_DB, vmax=0
    )
    _title(axes, title)


def spectrogram_grid(
    rows: Mapping[str, Sequence[np.ndarray]], columns: Sequence[str], *, sample_rate: int
) -> bytes:
    """A row of sounds for each name, in kHz over seconds, all on one scale."""
    figure = Figure(figsize=(10, 1.7 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(columns), squeeze=False)
    for line, (name, sounds) in zip(grid, rows.items(), strict=True):
        for axes, audio, column in zip(line, sounds, columns, strict=True):
            _spectrogram(axes, audio, f"{name}: {column}", sample_rate)
    return to_png(figure)


def comparison(original: np.ndarray, reconstruction: np.ndarray, *, sample_rate: int) -> bytes:
    """Both spectrograms on one scale, and both waveforms just after the loudest moment."""
    figure = Figure(figsize=(10, 2))
    figure.subplots_adjust(left=0.04, right=0.99, bottom=0.12, top=0.88, wspace=0.17)
    left, middle, right = figure.subplots(1, 3)
    for axes, audio, name in ((left, original, "Original"), (middle, reconstruction, "Model")):
        _spectrogram(axes, audio, f"{name} (kHz over seconds)", sample_rate)
    span = round(_CLOSE_UP_SECONDS * sample_rate)
    start = max(min(int(np.abs(original).argmax()), len(original) - span), 0)
    samples = np.arange(len(original))[start : start + span]
    right.plot(1000 * samples / sample_rate, original[samples], color=INK, linewidth=1.4)
    right.plot(1000 * samples / sample_rate, reconstruction[samples], color=ACCENT, linewidth=0.9)
    _title(right, "Close-up, model in orange (ms)")
    return to_png(figure)
