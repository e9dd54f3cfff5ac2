"""A study's page: its table, the curves of all runs, and every row's version of some sounds."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

import soundfile

from neurosynth_jax.evaluation import plots, report
from neurosynth_jax.evaluation.tables import Table

_MOST_SOUNDS = 4


def render(
    title: str,
    table: Table,
    curves: Mapping[str, Sequence[plots.Journal]],
    folders: Mapping[str, Path],
) -> str:
    """`curves` has each seed's journal, and `folders` each row's first run, beside the page."""
    parts = [report.head(title), table.html()]
    if any(any(journals) for journals in curves.values()):
        parts += ["<h2>Training</h2>", report.image(plots.curves_by_row(curves), "Training curves")]
    parts += ["<h2>Sounds<small>of the first seed</small></h2>", *_players(folders)]
    links = (
        f'<a href="{quote(folder.name)}/report.html">{escape(row)}</a>'
        for row, folder in folders.items()
        if (folder / "report.html").exists()
    )
    return "\n".join([*parts, f"<h2>Each row's report</h2><p>{', '.join(links)}</p></html>\n"])


def _players(folders: Mapping[str, Path]) -> Iterator[str]:
    sounds: dict[str, dict[str, Path]] = {}
    for (row, folder), kind in itertools.product(folders.items(), ("reconstruction", "previews")):
        home = folder / "audio" / kind
        for path in sorted(home.rglob("*.wav"))[:_MOST_SOUNDS]:
            name = path.relative_to(home)
            versions = sounds.setdefault(name.with_suffix("").as_posix(), {})
            if (original := folder / "audio" / "original" / name).exists():
                versions.setdefault("Original", original)
            versions[row] = path
    for title, versions in sounds.items():
        players = "".join(report.player(k, *soundfile.read(x)) for k, x in versions.items())
        yield f'<h3>{escape(title)}</h3><div class="players">{players}</div>'
