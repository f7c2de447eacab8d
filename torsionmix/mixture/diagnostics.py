"""Check a mixture's components and basins against their own rows, and word what is wrong."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc, erf

from torsionmix._circle import wrap
from torsionmix._types import FloatArray, IntArray
from torsionmix._wording import counted, first_few
from torsionmix.mixture.basins.grouping import Basins
from torsionmix.mixture.basins.populations import sum_by_group
from torsionmix.mixture.data.rows import Rows
from torsionmix.mixture.scoring import Density

OFF_MODE = "off mode"
CROSSED = "crossed barrier"

# These are by judgement. The rows that are looked at.
_CHECKED_ROWS = 4000
# A lighter component or basin is nobody's state, and is not checked.
LEAST_WEIGHT = 0.02
# Near the mode is within half a standard deviation of it, but within these bounds.
_NEAR = np.radians([10, 30])
# Too few rows are near if they are under this part of those that one peak would put there,
_FEW_NEAR = 0.3
# and if chance would give so few, in any of the angles, with this probability.
_CHANCE = 1e-3
# A barrier of B nats allows each row e⁻ᴮ crossings. So many times more are too many,
_TOO_OFTEN = 1000
# if they are at least so many.
_LEAST_CROSSINGS = 5
# A row is on a barrier if no basin is this probable.
_SURE = 0.9
# Two components are one state, flipped, if a symmetric angle differs by 180° to within this.
_FLIP_TOLERANCE = np.radians(30)
# They must be at least this concentrated in it.
_LEAST_FLIP_KAPPA = 2.0
# The angles that a message names.
_MOST_NAMED = 6

_USE_STATES = "find the states of each region with `torsionmix states` (find_states)"


class Problem(NamedTuple):
    """What is wrong with one angle of a component or basin, and the figures that show it."""

    group: int
    angle: int
    problem: str
    mode: float
    observed: float
    expected: float


def find_problems(
    density: Density,
    rows: Rows,
    basins: Basins | None,
    n_jobs: int | None,
    least_weight: float = LEAST_WEIGHT,
) -> list[Problem]:
    """Check the basins, or else the components, on a sample of the rows that keeps their order."""
    group_weights = density.weights if basins is None else basins.weights
    checked = np.flatnonzero(group_weights >= least_weight)
    if not len(checked):
        return []
    X, given = rows.subsample(_CHECKED_ROWS, 0)
    weights = np.ones(len(X)) if given is None else np.asarray(given, dtype=float)
    used = (weights > 0) & ~np.isnan(X).all(axis=1)
    if not used.any():
        return []
    X, weights = X[used], weights[used] / weights.max()
    shares = replace(density, rough=True).responsibilities(X, n_jobs)
    modes = density.means
    if basins is not None:
        shares, modes = sum_by_group(shares, basins.of_component), basins.modes
    problems = list(_off_mode(X, weights, shares, modes, checked, density.multipliers))
    if basins is not None:
        doubted = {problem.group for problem in problems}
        complete = ~np.isnan(X).any(axis=1)
        problems += _crossed(shares[complete], basins, checked, doubted, density.multipliers)
    return problems


def _off_mode(
    X: FloatArray,
    weights: FloatArray,
    shares: FloatArray,
    modes: FloatArray,
    groups: IntArray,
    multipliers: FloatArray,
) -> Iterator[Problem]:
    """Compare the rows near each mode with those that one peak of their spread would put there."""
    is_known = ~np.isnan(X)
    cosines, sines = (np.nan_to_num(f(X * multipliers)) for f in (np.cos, np.sin))
    for group in groups.tolist():
        own = np.flatnonzero(shares[:, group] > 1e-3)
        parts, known, c, s = (
            shares[own, group] * weights[own],
            is_known[own],
            cosines[own],
            sines[own],
        )
        totals = np.maximum(parts @ known, 1e-100)
        # Kish's effective number of rows, which small shares must not raise.
        n_rows = totals**2 / np.maximum(parts * weights[own] @ known, 1e-200)
        resultants = np.clip(np.hypot(parts @ c, parts @ s) / totals, 1e-9, 1 - 1e-12)
        deviations = np.sqrt(-2 * np.log(resultants))
        reach, mode = np.clip(deviations / 2, *_NEAR), modes[group] * multipliers
        observed = parts @ (c * np.cos(mode) + s * np.sin(mode) > np.cos(reach)) / totals
        expected = np.clip(erf(reach / deviations / np.sqrt(2)), reach / np.pi, 0.99)
        n_near = observed * n_rows
        chances = betainc(np.maximum(n_rows - n_near, 1e-9), n_near + 1, 1 - expected)  # binomial
        is_off = (observed < _FEW_NEAR * expected) & (chances < _CHANCE / X.shape[1])
        for angle in sorted(
            np.flatnonzero(is_off).tolist(), key=lambda i: observed[i] / expected[i]
        ):
            yield Problem(
                group, angle, OFF_MODE, modes[group, angle], observed[angle], expected[angle]
            )


def _crossed(
    shares: FloatArray,
    basins: Basins,
    groups: IntArray,
    doubted: Collection[int],
    multipliers: FloatArray,
) -> Iterator[Problem]:
    """Find the barriers that the rows cross far more often than their height allows.

    Rows that are saved far apart in time, or in no order, jump over any barrier. So the crossings
    count only if rows are also seen on the barrier, or if a basin on one side is doubted already.
    """
    labels, is_on_barrier = shares.argmax(axis=1), shares.max(axis=1) < _SURE
    for basin in groups.tolist():
        is_own = labels == basin
        entered = labels[1:][is_own[:-1] & ~is_own[1:]]
        allowed = is_own.sum() * np.exp(-basins.barriers[basin])
        too_many = max(_TOO_OFTEN * allowed, _LEAST_CROSSINGS)
        if np.isnan(allowed) or len(entered) < too_many:
            continue
        other = int(np.bincount(entered).argmax())
        if basin in doubted or other in doubted or (is_own & is_on_barrier).sum() >= too_many:
            apart = np.abs(wrap((basins.modes[basin] - basins.modes[other]) * multipliers))
            angle = int(apart.argmax())
            yield Problem(basin, angle, CROSSED, basins.modes[basin, angle], len(entered), allowed)


def problem_table(problems: Sequence[Problem], by: str, names: Sequence[str]) -> pd.DataFrame:
    """The problems as `VonMisesMixture.check_fit` gives them."""
    named = [p._replace(mode=np.degrees(p.mode)) for p in problems]
    table = pd.DataFrame(named, columns=list(Problem._fields)).rename(columns={"group": by})
    return table.assign(angle=pd.array([names[p.angle] for p in problems], dtype=str))


def describe_problems(table: pd.DataFrame) -> list[str]:
    """Word the result of `problem_table`: one warning for each kind of problem."""
    by, messages = str(table.columns[0]), []
    for problem, own in table.groupby("problem", sort=False):
        numbers, first = [str(number) for number in own[by].unique()], own.iloc[0]
        groups = f"{by}{'s' if len(numbers) > 1 else ''} {first_few(numbers, _MOST_NAMED)}"
        angles = first_few(list(own["angle"].unique()), _MOST_NAMED)
        if problem == OFF_MODE:
            messages.append(
                f"the mixture is a poor description of these rows: those of {groups} do not lie "
                f"near the mode in {angles}, so that mode is not a state. In {by} {numbers[0]}, "
                f"{first['observed']:.1%} have {first['angle']} near {first['mode']:.0f}°, where "
                f"{first['expected']:.0%} should. Try more components; or if parts of the molecule "
                f"switch on their own, {_USE_STATES}"
            )
        else:
            messages.append(
                f"the barrier of {groups}, mostly in {angles}, is far too high for these rows: "
                f"they leave {by} {numbers[0]} {counted(int(first['observed']), 'time')}, where it "
                f"allows {first['expected']:.1g}. Do not take it for a free energy"
            )
    return messages


def describe_unresolved(angles: Sequence[str]) -> str:
    """Word that "auto" found more states than it can give components."""
    return (
        f"{first_few(angles, _MOST_NAMED)} switch in more combinations than one mixture can "
        f"describe, so its components are not single states; {_USE_STATES}"
    )


def describe_flips(
    density: Density, names: Sequence[str], symmetric: Collection[str] | None
) -> list[str]:
    """Warn of components that differ by the flip of a symmetric angle which was not folded.

    ``symmetric`` names those angles. If it is None the residues are unknown, and any χ2 or χ3 that
    alone parts two components by half a turn is suspected.
    """
    heavy = density.components[density.weights >= LEAST_WEIGHT]
    means, kappas, flipped = heavy.means, heavy.kappas, []
    for angle, name in enumerate(names):
        is_suspect = name.startswith(("chi2", "chi3")) if symmetric is None else name in symmetric
        if not is_suspect or angle in density.symmetric:
            continue
        narrow = means[kappas[:, angle] >= _LEAST_FLIP_KAPPA]
        apart = np.abs(wrap(narrow[:, None] - narrow))
        is_flip = apart[:, :, angle] > np.pi - _FLIP_TOLERANCE
        if symmetric is None:
            is_flip &= (apart > _FLIP_TOLERANCE).sum(axis=2) == 1
        if is_flip.any():
            flipped.append(name)
    if not flipped:
        return []
    problem = f"half a turn of {first_few(flipped, _MOST_NAMED)} splits a basin in two"
    if symmetric is None:
        return [
            f"{problem}; if that is χ2 of Phe, Tyr or Asp or χ3 of Glu, the flip is no new state, "
            "so name it in symmetric= (--symmetric)"
        ]
    return [
        f"{problem}, though a flip of Phe, Tyr, Asp or Glu is no new state; fold such angles with "
        'symmetric="auto" (--fold)'
    ]
