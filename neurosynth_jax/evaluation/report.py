"""report.html: one file with its sounds and pictures inside."""

import base64
import dataclasses
import io
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import soundfile

from neurosynth_jax.evaluation import plots
from neurosynth_jax.metrics import suite


@dataclasses.dataclass(frozen=True)
class Pair:
    """A sound, the model's version of it, and the baselines' versions by name."""

    name: str
    original: np.ndarray
    reconstruction: np.ndarray
    baselines: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)


def head(title: str) -> str:
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{style}</style><h1>{escape(title)}</h1>"
    )


def render(
    title: str,
    facts: Mapping[str, str],
    results: Mapping[str, Any],
    rows: Sequence[Mapping[str, Any]],
    pairs: Sequence[Pair],
    *,
    columns: Mapping[str, str],
    sample_rate: int,
    sections: Mapping[str, str],
) -> str:
    """The page, from the contents of results.json and the rows of metrics.jsonl."""
    parts = [
        head(title),
        "<dl>",
        *(
            f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>"
            for name, text in facts.items()
            if text
        ),
        "</dl>",
    ]
    scores = {"model": results["metrics"], **results["baselines"]} if pairs else {}
    sections = {"Metrics": table(scores, columns), **sections}
    parts += [f"<h2>{escape(heading)}</h2>{html}" for heading, html in sections.items() if html]
    if rows:
        parts += ["<h2>Training</h2>", image(plots.curves(rows), "Training curves")]
    if pairs:
        parts.append(f"<h2>Sounds<small>{len(pairs)} of {len(results['sounds'])}</small></h2>")
    for pair in pairs:
        name, heading = next(iter(columns.items()))
        headline = f"{heading.replace(', median', '')}: {results['sounds'][pair.name][name]:.1f}"
        picture = plots.comparison(pair.original, pair.reconstruction, sample_rate=sample_rate)
        parts += [
            f"<h3>{escape(pair.name)}<small>{escape(headline)}</small></h3>",
            image(picture, f"Spectrograms and waveforms of {pair.name}"),
            '<div class="players">',
            player("Original", pair.original, sample_rate),
            player("Model", pair.reconstruction, sample_rate),
            "</div>",
        ]
    return "\n".join([*parts, "</html>\n"])


def table(rows: Mapping[str, suite.Scores], columns: Mapping[str, str]) -> str:
    """HTML with those of `columns` that the rows have; nothing if there are no rows."""
    if not rows:
        return ""
    names = [name for name in columns if name in next(iter(rows.values()))]
    header = "".join(f"<th>{escape(columns[name])}</th>" for name in names)
    lines = [
        f"<tr><th>{escape(row[:1].upper() + row[1:])}</th>"
        + "".join(
            f"<td>{escape(suite.as_text(name, scores[name], digits=3))}</td>" for name in names
        )
        for row, scores in rows.items()
    ]
    return f"<table><thead><tr><th></th>{header}</thead><tbody>{''.join(lines)}</tbody></table>"


def image(png: bytes, description: str) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def player(label: str, audio: np.ndarray, sample_rate: int) -> str:
    wave = io.BytesIO()
    soundfile.write(wave, audio, sample_rate, "PCM_16", format="WAV")
    data = base64.b64encode(wave.getvalue()).decode()
    control = f'<audio controls src="data:audio/wav;base64,{data}"></audio>'
    return f"<label>{escape(label)}{control}</label>"
