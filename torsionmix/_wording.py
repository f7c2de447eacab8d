"""Wording shared by messages."""


def counted(count: int, noun: str) -> str:
    """Word a count.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
