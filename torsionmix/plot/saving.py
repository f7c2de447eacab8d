"""Save a figure so that the file is either whole or untouched."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torsionmix._errors import InputError
from torsionmix._io.output_files import atomic_path, check_destination
from torsionmix._types import PathLike
from torsionmix.plot.style import whole_figure

# Without dates, one figure always gives the same bytes.
_METADATA: dict[str, dict[str, None]] = {
    ".png": {},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
}
# Sharp on a screen and on a page at the figures' own size. Chosen by eye.
_DOTS_PER_INCH = 200


def check_figure_destination(path: PathLike) -> None:
    """Raise now if a figure could not be written at ``path``."""
    if Path(path).suffix.lower() not in _METADATA:
        raise InputError(f"{path}: a figure's name must end with .png, .svg or .pdf")
    check_destination(path)


def save_figure(drawing: Axes | Figure | SubFigure, path: PathLike) -> None:
    """Write the figure that holds ``drawing`` as PNG, SVG or PDF, and close it."""
    figure = whole_figure(drawing)
    suffix = Path(path).suffix.lower()
    try:
        check_figure_destination(path)
        # Journals refuse the Type 3 fonts that matplotlib embeds by default.
        settings = plt.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "torsionmix"})
        with settings, atomic_path(path) as temporary:
            figure.savefig(
                temporary, format=suffix[1:], dpi=_DOTS_PER_INCH, metadata=_METADATA[suffix]
            )
    finally:
        plt.close(figure)
