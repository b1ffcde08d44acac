"""Medians and spread as Markdown, and the chart."""

import os
import statistics
from collections import defaultdict

from server import Figures

ROUNDS = int(os.environ.get("BENCH_ROUNDS", "7"))


class Rounds:
    """Each contender's figures, round by round."""

    def __init__(self) -> None:
        self.figures: dict[str, list[Figures]] = defaultdict(list)

    def add(self, name: str, figures: Figures) -> None:
        self.figures[name].append(figures)

    def values(self, name: str, figure: str) -> list[float]:
        return [figures[figure] for figures in self.figures[name]]

    def ratio(self, name: str, other: str, figure: str = "cpu_us") -> str:
        """Taken within each round, since the machine's speed drifts between them."""
        return spread([a / b for a, b in zip(self.values(name, figure), self.values(other, figure), strict=True)], 2)


def spread(values: list[float], digits: int = 1) -> str:
    median, least, most = (f"{value:,.{digits}f}" for value in (statistics.median(values), min(values), max(values)))
    return f"{median} ({least}–{most})"


def table(title: str, headings: list[str], rows: list[list[str]]) -> None:
    lines = ["| " + " | ".join(row) + " |" for row in [headings, ["---"] * len(headings), *rows]]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


def chart(bars: dict[str, list[float]]) -> str:
    """A bar for each median, with a line across its range."""
    left, step, height = 230, 26, 26 * len(bars) + 56
    scale = 470 / max(max(values) for values in bars.values())
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 {height}" font-family="sans-serif" font-size="13">',
        f'<rect width="760" height="{height}" fill="#fff"/>',
        '<text x="12" y="24" font-weight="bold">Microseconds of proxy CPU a request; less is better</text>',
    ]
    for index, (name, values) in enumerate(bars.items()):
        y, median = 42 + step * index, statistics.median(values)
        colour = "#0f766e" if name.startswith("Tokenward") else "#9aa7b3"
        low, high = left + min(values) * scale, left + max(values) * scale
        parts += [
            f'<text x="{left - 8}" y="{y + 14}" text-anchor="end">{name}</text>',
            f'<rect x="{left}" y="{y}" width="{median * scale:.0f}" height="18" rx="3" fill="{colour}"/>',
            f'<path d="M{low:.0f} {y + 9}H{high:.0f}" stroke="#17212b"/>',
            f'<text x="{high + 6:.0f}" y="{y + 14}">{median:.1f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
