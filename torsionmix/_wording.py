"""Wording shared by messages."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """Word a count.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_few(items: Sequence[str], most: int, separator: str = ", ") -> str:
    """Join up to ``most`` items, and show if there are more.

    >>> first_few(["A", "B", "C"], 2), first_few(["A", "B"], 2)
    ('A, B, …', 'A, B')
    """
    return separator.join([*items[:most], "…"] if len(items) > most else items)


def span(low: float, high: float) -> str:
    """Word a range to one decimal.

    >>> span(1.04, 7.96), span(2.49, 2.51)
    ('1.0 to 8.0', '2.5')
    """
    first, last = f"{low:.1f}", f"{high:.1f}"
    return first if first == last else f"{first} to {last}"
