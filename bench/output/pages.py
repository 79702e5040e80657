"""Puts tables and plots into the pages under docs/."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from harness.cluster import REPOSITORY

DOCS = REPOSITORY / "docs"
Series = Mapping[str, Mapping[int, float]]


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    if value >= 1e5:
        return f"{value:.0e}".replace("e+0", "e").replace("e+", "e")
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.2 else 3}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        texts = (number(cell) if isinstance(cell, float) else str(cell) for cell in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def show(sections: Mapping[str, str]) -> None:
    for name, section in sections.items():
        print(f"\n## {name}\n\n{section}", flush=True)


def publish(page: Path, sections: Mapping[str, str]) -> None:
    """Replaces what stands between <!-- name --> and <!-- end -->."""
    text = page.read_text()
    for name, section in sections.items():
        place = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        assert place, f"{page} has no place for {name}"
        text = f"{text[: place.start(1)]}{section}\n{text[place.end(1) :]}"
    page.write_text(text)


def plot(file: Path, panels: Mapping[str, Series], x_label: str, scale: str) -> None:
    figure = Figure(figsize=(2 + 4.6 * len(panels), 3.6), layout="constrained")
    for position, (title, series) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(
            1, len(panels), position, title=title, xlabel=x_label, yscale=scale
        )
        for label, points in series.items():
            axes.plot(list(points), list(points.values()), marker="o", markersize=4, label=label)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(file, dpi=100)


def plot_ratios(file: Path, workloads: Mapping[str, Sequence[float]]) -> None:
    """Each workload's ratios in rising order, so that the right end shows its losses."""
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.add_subplot(
        xlabel="Queries, from best to worst (%)",
        ylabel="Wait / stock PostgreSQL's",
        yscale="log",
    )
    for label, ratios in workloads.items():
        places = [100 * place / max(1, len(ratios) - 1) for place in range(len(ratios))]
        axes.plot(places, sorted(ratios), marker=".", markersize=3, label=label)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(file, dpi=100)
