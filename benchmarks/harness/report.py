"""Options, tables and figures for the scripts."""

import argparse
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Row = Mapping[str, Any]


def options(description: str | None, quick: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if quick:
        parser.add_argument("--quick", action="store_true", help="a small run, to try the script")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the files")
    parsed = parser.parse_args()
    parsed.output.mkdir(parents=True, exist_ok=True)
    return parsed


def table(rows: Sequence[Row]) -> None:
    def text(value: Any) -> str:
        if value is None or isinstance(value, str | int):
            return "-" if value is None else str(value)
        return f"{float(value):.4g}"

    lines = [list(rows[0]), *([text(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print()


def save_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    print(f"Saved {path}")


def panels(columns: int = 1, rows: int = 1, **sharing: Any) -> tuple[Figure, Any]:
    size = (max(6.4, 4.4 * columns), 3.9 * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def save_figure(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
