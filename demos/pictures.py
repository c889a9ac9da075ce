"""Where the demos' pictures go, and how they look."""

from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

FOLDER = Path("results")


@contextmanager
def picture(name, rows=1, columns=1, size=(7, 4.4), **layout):
    """Gives the axes to draw on, and saves results/NAME.png afterwards."""
    figure = Figure(figsize=size, layout="constrained")
    yield figure.subplots(rows, columns, **layout)
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=130)
    print(f"Wrote {FOLDER / name}.png")
