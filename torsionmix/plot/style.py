"""The look that the figures share."""

import re
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torsionmix._validation import check, instance_of
from torsionmix.structure.tables.column_names import (
    GREEK_LETTERS,
    is_angle_name,
    numbered_angle,
    split_unit,
)
from torsionmix.structure.tables.frame_columns import copy_suffix

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE = "#0072B2"
SKY = "#56B4E9"
YELLOW = "#F0E442"
VERMILION = "#D55E00"
INK = "#333333"
#: The palette in the order in which it colours basins.
CATEGORIES = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", SKY)

#: Text properties under which a user's dollar signs and backslashes are shown as they are.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_ONE_AXES = instance_of(Axes, "one matplotlib Axes")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_PARTS = re.compile(r"([a-z]+)(\d?)(?:_(prev|next)(\d*))?")


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    if ax is not None:
        check("ax", ax, _ONE_AXES)
        return ax
    return plt.figure(figsize=(width, height), layout="constrained").add_subplot()


def square_axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or new square ones with room for a key on their right.

    Their margins are fixed, as a layout engine cuts off the labels of square axes.
    """
    if ax is not None:
        check("ax", ax, _ONE_AXES)
        return ax
    width, height, side = 6.8, 5, 4.1
    figure = plt.figure(figsize=(width, height), layout="none")
    return figure.add_axes((0.8 / width, 0.55 / height, side / width, side / height))


def whole_figure(drawing: Axes | Figure | SubFigure) -> Figure:
    """The outermost figure that holds a drawing."""
    return drawing if isinstance(drawing, Figure) else whole_figure(drawing.figure)


def open_frame(ax: Axes) -> None:
    """Keep only the left and bottom edges."""
    ax.spines[["top", "right"]].set_visible(False)


def printable(text: object, longest: int = 40) -> str:
    """A user's text, cut to fit a figure and rid of control characters, which break SVG."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return shown if len(shown) <= longest else f"{shown[: longest - 1]}…"


def angle_label(name: str) -> str:
    """An axis label in degrees, with Greek letters for the standard angles.

    >>> [angle_label(name) for name in ("chi1", "delta_prev", "tor (rad)")]
    ['χ₁ (°)', 'δ(i−1) (°)', 'tor (°)']
    >>> [angle_label(name) for name in ("phi_12", "chi1_B_52A", "chi_1")]
    ['φ 12 (°)', 'χ₁ B:52A (°)', 'χ 1 (°)']
    """
    name = split_unit(name)[0] or name
    if (angle := numbered_angle(name)) and is_angle_name(angle.angle):
        chain = f"{angle.chain}:" if angle.chain else ""
        residue = f"{chain}{angle.resseq}{angle.icode}"
        return f"{_symbol(angle.angle)} {residue}{copy_suffix(name)} (°)"
    return f"{_symbol(name)} (°)"


def _symbol(name: str) -> str:
    parts = _PARTS.fullmatch(name.lower())
    if not (parts and is_angle_name(parts[0])):
        return printable(name)
    word, number, side, distance = parts.groups()
    place = f"(i{'−' if side == 'prev' else '+'}{distance or 1})" if side else ""
    return f"{GREEK_LETTERS[word]}{number.translate(_SUBSCRIPTS)}{place}"
