"""Choose the models or frames to keep. The parser of options uses this, so it loads no library."""

import re
import sys
from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any, TypeAlias

from torsionmix._errors import InputError
from torsionmix._wording import counted

#: The first model or frame alone, which is what ``--models first`` asks for. As "first" is the
#: default of `read_angles`, it stands for every frame of a trajectory, and yields to a stride.
FIRST_ONLY = "first only"

_WORDS = ("first", FIRST_ONLY, "all")
_RANGE = re.compile(r"([0-9]*)(?:\s*([-–])\s*([0-9]*))?")
# The numbers of a range with two ends are listed, so it is bounded. By judgement.
_LONGEST_RANGE = 10**7


@dataclass(frozen=True)
class ModelNumbers:
    """Some models or frames, by their numbers.

    Attributes
    ----------
    listed : frozenset of int
        Numbers that a structure must have.
    spans : tuple of range
        Python's ranges, which may reach past its models.
    open_ranges : tuple of range
        Those written with one end, such as 20-. They count anew in each file of frames.
    """

    listed: frozenset[int] = frozenset()
    spans: tuple[range, ...] = ()
    open_ranges: tuple[range, ...] = ()

    def __contains__(self, number: int) -> bool:
        return self.has_frame(number, 0)

    def has_frame(self, number: int, n_before: int) -> bool:
        """Whether this frame of a file is chosen, if earlier files hold ``n_before`` frames."""
        return (
            n_before + number in self.listed
            or any(n_before + number in span for span in self.spans)
            or any(number in span for span in self.open_ranges)
        )


#: One of "first", `FIRST_ONLY` and "all", or numbers.
ModelChoice: TypeAlias = str | ModelNumbers
Models: TypeAlias = ModelChoice | int | Iterable[int]


def check_models(models: Models) -> ModelChoice:
    """Read the ``models`` argument.

    >>> chosen = check_models("1,4-6,20-")
    >>> [number for number in range(23) if number in chosen]
    [1, 4, 5, 6, 20, 21, 22]
    """
    if isinstance(models, ModelNumbers):
        return models
    if isinstance(models, str):
        return models.lower() if models.lower() in _WORDS else _parse(models)
    if isinstance(models, range):
        return ModelNumbers(spans=(models,))
    numbers: list[Any] = list(models) if isinstance(models, Iterable) else [models]
    if not numbers or not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"models is {models!r}; give 'first', 'all' or model numbers")
    return ModelNumbers(frozenset(map(int, numbers)))


def _parse(text: str) -> ModelNumbers:
    listed: set[int] = set()
    open_ranges = []
    for part in text.split(","):
        match = _RANGE.fullmatch(part.strip())
        if not match or not (match[1] or match[3]):
            raise InputError(
                f"models is {text!r}; give 'first', 'all' or model numbers such as 1,4-6,20-"
            )
        first, dash, last = match.groups()
        if dash and not (first and last):
            open_ranges.append(range(int(first or 0), int(last) + 1 if last else sys.maxsize))
        elif 0 <= int(last or first) - int(first) < _LONGEST_RANGE:
            listed.update(range(int(first), int(last or first) + 1))
        else:
            raise InputError(f"{part!r} is no usable range of models; give one such as 4-6 or 20-")
    return ModelNumbers(frozenset(listed), open_ranges=tuple(open_ranges))


def is_first_only(models: ModelChoice, stride: int) -> bool:
    """Whether no more than the first model of a structure is asked for."""
    return models == FIRST_ONLY or (models == "first" and stride == 1)


def choose_models(models: ModelChoice, present: Sequence[int], stride: int = 1) -> Sequence[int]:
    """The numbers to read. A span may reach past the last model; listed numbers must exist.

    A stride takes every so many of them, and of all models if none were named.
    """
    if isinstance(models, str):
        return present[:1] if is_first_only(models, stride) else present[::stride]
    chosen = [number for number in present if number in models]
    _require_chosen(models, chosen, present)
    return chosen[::stride]


def choose_in_runs(models: ModelChoice, lengths: Sequence[int], stride: int) -> list[list[int]]:
    """The frames to read in each of some files, numbered from 1 in each. "first" means all.

    Only an open range counts anew in each file. Numbers and the stride count on through them.

    >>> choose_in_runs(check_models("3-5"), [4, 4], 1), choose_in_runs("all", [4, 4], 3)
    ([[3, 4], [1]], [[1, 4], [3]])
    >>> choose_in_runs(check_models("3-"), [4, 4], 1)
    [[3, 4], [3, 4]]
    """
    starts = [0, *accumulate(lengths)]
    present = range(1, starts[-1] + 1)
    chosen: Sequence[int] = present[:1] if models == FIRST_ONLY else present
    if isinstance(models, ModelNumbers):
        chosen = [
            start + number
            for start, end in pairwise(starts)
            for number in range(1, end - start + 1)
            if models.has_frame(number, start)
        ]
        if not (chosen or models.listed or models.spans):
            # An open range begins past the end of the longest file.
            present = present[: max(lengths)]
        _require_chosen(models, chosen, present)
    chosen = chosen[::stride]
    return [
        [number - start for number in chosen[bisect(chosen, start) : bisect(chosen, end)]]
        for start, end in pairwise(starts)
    ]


def _require_chosen(models: ModelNumbers, chosen: Sequence[int], present: Sequence[int]) -> None:
    absent = models.listed.difference(chosen)
    if absent or not chosen:
        number = min(absent or [span.start for span in (*models.spans, *models.open_ranges)])
        span = f"{present[0]} to {present[-1]}" if len(present) > 1 else present[0]
        raise InputError(
            f"there is no model {number}, only {counted(len(present), 'model')} numbered {span}; "
            "change models= (--models)"
        )
