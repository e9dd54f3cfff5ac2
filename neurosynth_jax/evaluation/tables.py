"""A study's table, with the mean and deviation over seeds, as Markdown, CSV, LaTeX and HTML."""

import csv
import dataclasses
import html
import io
import math
from collections.abc import Mapping, Sequence

import numpy as np

from neurosynth_jax.errors import unknown
from neurosynth_jax.metrics import suite

FILES = "table.md", "table.csv", "table.tex"
Cells = dict[tuple[str, str], list[suite.Scores]]  # By row and data set, each seed's scores.
_MARKDOWN = str.maketrans({"|": r"\|", "<": "&lt;", "\n": " "})
_LATEX = str.maketrans(
    {x: "\\" + x for x in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {x: f"${x}$" for x in "<>|"}
    | {"±": r"$\pm$", "×": r"$\times$", "³": "$^3$", "₀": "$_0$", "[": "{[}"}
    | {"β": r"$\beta$", "κ": r"$\kappa$", "λ": r"$\lambda$", "σ": r"$\sigma$", "ω": r"$\omega$"}
)


@dataclasses.dataclass(frozen=True)
class Table:
    """`str` of it is Markdown.

    Attributes:
        cells: By row and data set, each seed's scores by name. A run that diverged has none.
        columns: The titles of the scores that are shown. One that ends in ×10³ scales them.
        caption: A line under it.
    """

    cells: Cells
    columns: Mapping[str, str]
    caption: str = ""

    def __post_init__(self) -> None:
        known = dict.fromkeys(name for runs in self.cells.values() for x in runs for name in x)
        for name in self.columns.keys() - known.keys() - suite.METRICS.keys():
            raise unknown("column", name, known)

    def values(self, row: str, name: str, data: str | None = None) -> list[float]:
        """A score of each seed that has it."""
        runs = self.cells.get((row, data or next(iter(self.cells))[1]), [])
        return [value for scores in runs if (value := scores.get(name)) is not None]

    def _text(self, row: str, name: str, data: str) -> str:
        factor = 1e3 if self.columns[name].endswith("×10³") else 1
        values, runs = self.values(row, name, data), self.cells.get((row, data), [])
        if not values:
            return suite.why_missing(name) if any(name in x for x in runs) else ""
        numbers = [factor * x for x in _statistics(values) if x is not None]
        size = max(map(abs, numbers))
        digits = max(2 - math.floor(math.log10(size)), 0) if 0 < size < math.inf else 0
        text = " ± ".join(f"{x:.{digits}f}" if digits < 7 else f"{x:.2e}" for x in numbers)
        return text + f" ({len(values)} of {len(runs)} runs)" * (len(values) < len(runs))

    def _grid(self) -> list[list[str]]:
        """The header, and then each row."""
        rows, sets = (list(dict.fromkeys(key[axis] for key in self.cells)) for axis in (0, 1))
        columns = [(name, data) for name in self.columns for data in sets]
        header = [self.columns[name] + f", {data}" * (len(sets) > 1) for name, data in columns]
        grid = [["Model", *header]]
        for row in rows:
            texts = [self._text(row, *column) for column in columns]
            if not any(any(self.cells.get((row, data), [])) for data in sets):
                texts = ["diverged"] * len(columns)
            if any(texts):
                grid.append([row, *texts])
        return grid

    def __str__(self) -> str:
        header, *rows = ([x.translate(_MARKDOWN) for x in line] for line in self._grid())
        lines = "".join(f"| {' | '.join(x)} |\n" for x in (header, ["---"] * len(header), *rows))
        return f"{lines}\n{self.caption}\n"

    def _repr_markdown_(self) -> str:
        return str(self)

    def latex(self) -> str:
        """For the package booktabs."""
        header, *rows = (" & ".join(x.translate(_LATEX) for x in y) + r" \\" for y in self._grid())
        start = rf"\begin{{tabular}}{{l{'r' * (len(self._grid()[0]) - 1)}}}"
        lines = start, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"
        return "\n".join([f"% {self.caption}", *lines, ""])

    def html(self) -> str:
        header, *rows = ([html.escape(x) for x in line] for line in self._grid())
        body = "".join(f"<tr><th>{x[0]}<td>{'<td>'.join(x[1:])}" for x in rows)
        head = f"<thead><tr><th>{'<th>'.join(header)}</thead>"
        return f"<table>{head}<tbody>{body}</tbody></table><p>{html.escape(self.caption)}</p>"

    def csv(self) -> str:
        """A line for each row, data set and score, shown or not, in plain units."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["model", "data", "metric", "mean", "std", "runs"])
        for (row, data), runs in self.cells.items():
            for name in dict.fromkeys(name for scores in runs for name in scores):
                names = [
                    f"'{x}" if x[:1] in "=+-@" else x for x in (row, data, name)
                ]  # No formula.
                values = self.values(row, name, data)
                writer.writerow([*names, *_statistics(values), len(values)])
        return text.getvalue()

    def files(self) -> dict[str, str]:
        return dict(zip(FILES, (str(self), self.csv(), self.latex()), strict=True))


def _statistics(values: Sequence[float]) -> tuple[float | None, float | None]:
    mean = float(np.mean(values)) if values else None
    return mean, float(np.std(values, ddof=1)) if len(values) > 1 else None
