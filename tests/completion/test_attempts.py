"""The order in which things give way to a stretch, and when its search is given up."""

import numpy as np
import pytest

from torsionmix import TorsionmixWarning
from torsionmix.completion.attempts import Attempt, AttemptPlanner
from torsionmix.completion.preparation import prepare
from torsionmix.completion.stretch_models import StretchBuilder
from torsionmix.modeling.loops.search import DEFAULT_SEARCH


def test_water_gives_way_first_then_an_oxygen_and_then_residues(cut):
    incomplete = prepare(cut(lambda number, name: number in (1, 9, 10, 13)))
    planner = AttemptPlanner(incomplete.native, incomplete.runs)
    assert list(planner.attempts(8, 10, lambda: True)) == [
        Attempt(8, 10),
        Attempt(8, 10, ignores_water=True),
        Attempt(8, 10, ignores_water=True, frees_edge=True),
        # Residue 12 stays, as the anchor of the next gap.
        *(Attempt(first, 11, ignores_water=True) for first in (7, 6, 5)),
    ]
    assert Attempt(8, 10, ignores_water=True) not in planner.attempts(8, 10, lambda: False)
    # The start of a chain has no oxygen to turn, and water still comes before a residue.
    assert list(planner.attempts(0, 1, lambda: False))[1] == Attempt(0, 1, ignores_water=True)


def test_a_long_loop_among_many_is_not_given_up_early_at_last(cut, monkeypatch):
    incomplete = prepare(cut(lambda number, name: 8 <= number <= 22 or 45 <= number <= 62))
    searches = []

    def fail(self, attempt, settings=None):
        searches.append(settings)

    monkeypatch.setattr(StretchBuilder, "_search", fail)
    with pytest.warns(TorsionmixWarning, match="left open"):
        StretchBuilder(incomplete, 1, np.random.default_rng(0), 1, DEFAULT_SEARCH).build_all()
    last = searches[-1]
    assert not last.gives_up_early and last.most_share < 1
