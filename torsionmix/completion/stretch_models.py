"""Build every loop and tail of a structure, and combine them into models."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray
from torsionmix.completion.preparation import Incomplete
from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.search import SearchSettings, StretchSearch
from torsionmix.modeling.loops.stretches import BuiltStretch, rebuildable_rows
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.residue_names import WATERS

# A stretch that cannot be built takes in up to this many residues on each side. By judgement.
_WIDENINGS = 2

_log = logging.getLogger(__name__)


class _Attempt(NamedTuple):
    """The rows to build, and the atoms to avoid."""

    first: int
    end: int
    is_obstacle: BoolArray
    #: Whether to build the O before the stretch too. A chain's last O often lies where N belongs.
    turns_oxygen: bool = False


def build_stretches(
    incomplete: Incomplete,
    known: FloatArray,
    n_models: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    settings: SearchSettings,
) -> tuple[list[BuiltStretch], list[str]]:
    """Search for each stretch among the best conformations of those before it.

    ``known`` has the coordinates to avoid, and NaN for the others. Also returns the warnings of
    what had to give way.
    """
    native, coords, built, warnings = incomplete.native, known.copy(), [], []
    is_water = native.topology.atoms["resname"].str.upper().isin(WATERS).to_numpy()
    absent = {row for first, end in incomplete.stretches for row in range(first, end)}
    spare = rebuildable_rows(native.topology) - absent
    for first, end in incomplete.stretches:
        name, failures = native.span(first, end), Counter[str]()
        for attempt in _attempts(native, first, end, spare, is_water):
            stretch = _stretch(native, coords, attempt)
            search = StretchSearch(stretch, attempt.is_obstacle, n_jobs, settings)
            if len((found := search.best(n_models, rng, f"Building {name}")).coords):
                break
            failures += search.failures
        else:
            raise _no_conformation(native, name, stretch.is_loop, failures)
        if (attempt.first, attempt.end) != (first, end):
            spare -= set(range(attempt.first - 1, attempt.end + 1))
            warnings.append(
                f"{name} did not fit onto the residues next to it, so "
                f"{native.span(attempt.first, attempt.end)} was built instead"
            )
        elif attempt.turns_oxygen:
            warnings.append(f"turned the O of {native.span(first - 1, first)}, so that {name} fits")
        _log.info("%s: built the %s %s", native.name, "loop" if stretch.is_loop else "tail", name)
        built.append(BuiltStretch.of(stretch, found))
        coords[built[-1].atoms] = built[-1].coords[0]
    return built, warnings


def _attempts(
    native: Native, first: int, end: int, spare: set[int], is_water: BoolArray
) -> Iterator[_Attempt]:
    """First the stretch as it was asked for, and then with ever more that gives way."""
    residues = native.topology.residues
    segment = dict(enumerate(residues["segment"]))
    yield _Attempt(first, end, np.ones(len(is_water), dtype=bool))
    if is_water.any():
        yield _Attempt(first, end, ~is_water)
    if residues["polymer"].iloc[first] == "protein" and segment.get(first - 1) == segment[first]:
        yield _Attempt(first, end, ~is_water, turns_oxygen=True)

    def can_take(row: int, beyond: int) -> bool:
        return {row, beyond} <= spare and segment[beyond] == segment[first]

    for _ in range(_WIDENINGS):
        wider = (
            first - 1 if can_take(first - 1, first - 2) else first,
            end + 1 if can_take(end, end + 1) else end,
        )
        if wider != (first, end):
            first, end = wider
            yield _Attempt(first, end, ~is_water)


def _stretch(native: Native, coords: FloatArray, attempt: _Attempt) -> Stretch:
    topology, (first, end, _, turns_oxygen) = native.topology, attempt
    if turns_oxygen:
        is_oxygen = (topology.row == first - 1) & (topology.atoms["standard_name"] == "O")
        coords = np.where(is_oxygen.to_numpy()[:, None], np.nan, coords)
    segment = topology.residues["segment"].to_numpy()
    is_loop = first > 0 and end < len(segment) and segment[first - 1] == segment[end]
    polymer = topology.residues["polymer"].iloc[first]
    model = pretrained("coil" if polymer == "protein" and not is_loop else polymer)
    return Stretch(topology, coords, first, end, model)


def _no_conformation(
    native: Native, name: str, is_loop: bool, failures: Counter[str]
) -> InputError:
    reasons = ", ".join(f"{reason} ({count})" for reason, count in failures.most_common())
    remedy = "delete a few more residues on each side, so that they are built too"
    if not is_loop:
        remedy = "leave out the tails with tails=False (--no-tails)"
    return InputError(
        f"{native.name}: found no conformation of {name}; {failures.total()} attempts failed "
        f"because {reasons}; check the sequence, or {remedy}"
    )
