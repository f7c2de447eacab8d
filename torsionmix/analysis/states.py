"""Find the regions of a molecule that switch, and the states between which they do."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torsionmix._errors import InputError, warn
from torsionmix._threads import map_on_threads, map_tracked, one_blas_thread
from torsionmix._types import IntArray
from torsionmix._validation import N_JOBS, NON_NEGATIVE, check, is_integer
from torsionmix._wording import counted, first_few
from torsionmix.analysis import lumping
from torsionmix.analysis.dependence import measure_dependence
from torsionmix.analysis.frames import Frames, as_frames
from torsionmix.analysis.region_states import Region, fit_basins, lump_basins, shows_kinetics
from torsionmix.analysis.regions import describe_residues, find_regions
from torsionmix.analysis.wells import label_wells
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER
from torsionmix.mixture.basins.occupancy import (
    DEFAULT_BLOCKS,
    Occupancy,
    check_blocks,
    warn_of_errors,
)
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.tables.frame_columns import kind_of

logger = logging.getLogger(__name__)

# Regions are reported as coupled if they share this much of the smaller of their entropies.
_COUPLED_SHARE = 0.05
# Two modes may be one, flipped, if they are 180° apart to within this. Rotamers are 120° apart.
_FLIP_DEGREES = 25
_COLUMNS = [
    *("region", "state", "population", "error", "lifetime", "visits", "transitions", "reliable"),
    "mode",
]


class States:
    """What `find_states` found. Regions count from 1, best first; states from 0, heaviest first.

    Parameters
    ----------
    frames, regions, n_blocks
        Internal: only `find_states` makes one.

    Attributes
    ----------
    table : DataFrame
        A row for each state: ``region``, ``state``, ``population``, its standard ``error``,
        ``lifetime`` in frames, ``visits``, the ``transitions`` out of it, whether the error is
        ``reliable``, the ``mode`` in degrees as text, and the labels
        of its typical frame. The lifetime of a state that is never left is a lower bound.
    regions : DataFrame
        Indexed by region: ``residues``, ``angles`` with the most telling first, ``n_states``,
        their ``entropy`` in nats, the ``relaxation`` time of the slowest process and the
        ``timescale`` of lumping in frames, the ``score`` that ranks it, and ``coupled_to``.
    labels : DataFrame
        A row for each frame, with its state in ``region_1``, ``region_2`` and so on; −1 where the
        frame has none of the region's angles.
    modes : dict of DataFrame
        For each region, the mode of each state in degrees.
    transitions : DataFrame
        ``region``, ``from_state``, ``to_state`` and their ``count``.
    couplings : DataFrame
        The pairs of regions that depend on each other: ``region``, ``other``, their mutual
        ``information`` in nats, and its ``p_value``.
    runs : array of shape (n_frames,)
        The run of each frame, from 0.
    """

    def __init__(self, frames: Frames, regions: Sequence[Region], n_blocks: int) -> None:
        self._frames, self.runs = frames, frames.runs
        self._regions = dict(enumerate(regions, 1))
        numbered = self._regions.items()
        columns = {f"region_{number}": region.labels for number, region in numbered}
        self.labels = pd.concat([frames.keys, pd.DataFrame(columns)], axis=1)
        if not self.labels.shape[1]:
            # A file cannot hold rows without a column.
            self.labels["row"] = _row_numbers(frames, np.arange(len(frames.X)))
        self.modes = {number: _modes(frames, region) for number, region in numbered}
        self.couplings = _couplings(frames, regions)
        self.regions = _region_table(frames, regions, self.couplings)
        parts = [self._states_of(number, n_blocks) for number in self._regions]
        self.table = (
            pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_COLUMNS)
        )
        self.transitions = pd.DataFrame(
            [(number, *row) for number, region in numbered for row in _steps(region, frames.runs)],
            columns=["region", "from_state", "to_state", "count"],
        )

    def __repr__(self) -> str:
        regions, frames = counted(len(self.regions), "region"), counted(len(self.runs), "frame")
        return f"<States: {len(self.table):,} in {regions}, of {frames}>"

    def _states_of(self, number: int, n_blocks: int) -> pd.DataFrame:
        region, frames, modes = self._regions[number], self._frames, self.modes[number]
        occupancy = Occupancy(len(modes))
        with np.errstate(divide="ignore"):
            occupancy.add(region.labels, np.diff(self.runs, prepend=0) > 0, np.log(frames.weights))
        table = occupancy.table(n_blocks).assign(
            region=number,
            state=modes.index,
            mode=[
                " ".join(f"{name}={round(value)}" for name, value in mode.items())
                for _, mode in modes.iterrows()
            ],
        )
        typical = frames.keys.iloc[region.typical_rows].reset_index(drop=True)
        if not typical.shape[1]:
            typical["row"] = _row_numbers(frames, region.typical_rows)
        return table[_COLUMNS].join(typical.add_prefix("typical_"))

    def trajectories(self, region: int) -> list[IntArray]:
        """Return a region's labels run by run, as deeptime takes discrete trajectories.

        Parameters
        ----------
        region : int

        Returns
        -------
        list of arrays
        """
        labels = self._region(region).labels.astype(np.int32)
        return np.split(labels, np.flatnonzero(np.diff(self.runs)) + 1)

    def typical_frames(self, region: int | None = None) -> Ensemble:
        """Read the atoms of each state's most typical frame, in the order of ``table``.

        Parameters
        ----------
        region : int, optional
            By default, all.

        Returns
        -------
        Ensemble
            Its scores say which region, state and frame each model is.
        """
        numbers = list(self._regions) if region is None else [region]
        rows = [self._region(number).typical_rows for number in numbers or [1]]
        ensemble = self._frames.conformations(np.concatenate(rows))
        states = self.table.loc[self.table["region"].isin(numbers), ["region", "state"]]
        ensemble.scores = states.reset_index(drop=True).join(ensemble.scores)
        return ensemble

    def frames_of(self, region: int, state: int) -> Ensemble:
        """Read the atoms of all the frames of one state.

        Parameters
        ----------
        region, state : int

        Returns
        -------
        Ensemble
        """
        found = self._region(region)
        if not (is_integer(state) and 0 <= state < len(found.modes)):
            raise InputError(
                f"region {region} has no state {state!r}; give 0 to {len(found.modes) - 1}"
            )
        return self._frames.conformations(np.flatnonzero(found.labels == state))

    def _region(self, number: int) -> Region:
        if number not in self._regions:
            found = f"give 1 to {len(self._regions)}" if self._regions else "nothing switches"
            raise InputError(f"there is no region {number!r}; {found}")
        return self._regions[number]


def find_states(
    frames: Any,
    angles: str | Sequence[str] | None = None,
    *,
    chi: bool = False,
    sample_weight: ArrayLike | None = None,
    timescale: float | None = None,
    barrier: float = DEFAULT_BARRIER,
    one_region: bool = False,
    n_blocks: int = DEFAULT_BLOCKS,
    n_jobs: int | None = None,
) -> States:
    """Find which parts of a molecule switch, between which states, and for how long.

    Angles with several wells are grouped into regions by their dependence. Each region gets a
    mixture, whose basins are lumped into states by how quickly they exchange. Nothing is random.

    Parameters
    ----------
    frames : Dataset, path, DataFrame, array of shape (n_frames, n_angles), or a list of runs
        In the order of time. A table is in radians, with a row for each frame or each residue.
        Each path, table or array of a list, and each value of ``structure``, is a run of its own.
    angles : str or sequence of str, optional
        Kinds, names or patterns, as for `frame_table`. By default, the backbone's.
    chi : bool, default False
        Take χ₁ and χ₂ besides the backbone. A flip of Phe, Tyr, Asp or Glu is no new state, as far
        as the frames name their residues.
    sample_weight : array of shape (n_frames,), optional
        Relative weights, as from a biased simulation. Lifetimes stay those of the biased run.
    timescale : float, optional
        Basins that exchange within this many frames are one state; 0 keeps them all apart. By
        default it is a quarter of each region's slowest process, but 2 to 20 frames; and 0 for
        fewer than 200 frames, or frames that are not correlated in time.
    barrier : float, default 1
        The least nats (units of kT) that part two wells or basins.
    one_region : bool, default False
        Take all the angles that switch as one region.
    n_blocks : int, default 10
        As for `VonMisesMixture.populations`.
    n_jobs : int, optional
        Threads; -1 is one per core. The result does not depend on it.

    Returns
    -------
    States

    References
    ----------
    P. Deuflhard and M. Weber (2005), Robust Perron cluster analysis in conformation dynamics,
    Linear Algebra and its Applications 398, 161–184.

    N.-V. Buchete and G. Hummer (2008), Coarse master equations for peptide folding dynamics,
    Journal of Physical Chemistry B 112, 6057–6069.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> is_flipped = np.arange(2000) % 100 // 25 == 1
    >>> psi = rng.vonmises(np.where(is_flipped, 2.4, -0.7), 30)
    >>> states = find_states(pd.DataFrame({"phi_7": rng.vonmises(-1, 30, 2000), "psi_7": psi}))
    >>> states.table[["region", "state", "population", "transitions", "mode"]]
       region  state  population  transitions       mode
    0       1      0        0.75           20  psi_7=-40
    1       1      1        0.25           20  psi_7=137
    """
    check("timescale", 0 if timescale is None else timescale, NON_NEGATIVE)
    check("barrier", barrier, NON_NEGATIVE)
    check("n_jobs", n_jobs, N_JOBS)
    check_blocks(n_blocks)
    data = as_frames(frames, angles, chi, sample_weight, "frames")
    with one_blas_thread():
        wells = label_wells(data.X, data.weights, barrier)
        switching = np.flatnonzero(wells.max(axis=0) > 0)
        groups = [switching] if one_region and len(switching) else find_regions(data, wells)
        fit = partial(fit_basins, data, wells, barrier)
        fitted = map_tracked(fit, groups, "Fitting regions", "regions", n_jobs)
        if timescale is None and fitted and not shows_kinetics(fitted, len(data.X)):
            logger.info("The frames show no kinetics, so every basin is taken as a state")
            timescale = 0
        lumped = list(map_on_threads(partial(lump_basins, data, timescale), fitted, n_jobs))
        regions = sorted((r for r in lumped if len(r.modes) > 1), key=lambda r: -r.score)
        states = States(data, regions, n_blocks)
    _tell(data, len(switching), len(lumped), states)
    return states


def _row_numbers(frames: Frames, positions: IntArray) -> IntArray:
    """Where frames without labels stand in their table, from 1."""
    return positions * (frames.inputs.stride if frames.inputs else 1) + 1


def _modes(frames: Frames, region: Region) -> pd.DataFrame:
    columns = np.sort(region.columns)
    degrees = np.degrees(frames.unfolded(region.modes, columns))
    table = pd.DataFrame(degrees, columns=[frames.angles[column] for column in columns])
    return table[[frames.angles[column] for column in region.columns]].rename_axis("state")


def _steps(region: Region, runs: IntArray) -> list[tuple[int, int, int]]:
    """From which state to which the frames go, and how often."""
    is_known = region.labels >= 0
    counts = lumping.count_transitions(region.labels[is_known], runs[is_known], len(region.modes))
    np.fill_diagonal(counts, 0)
    return [(first, last, int(counts[first, last])) for first, last in np.argwhere(counts).tolist()]


def _couplings(frames: Frames, regions: Sequence[Region]) -> pd.DataFrame:
    rows = []
    if len(regions) > 1:
        labels = np.array([region.labels for region in regions]).T
        found = measure_dependence(labels, frames.weights, frames.runs)
        is_coupled = found.is_significant(~np.eye(len(regions), dtype=bool))
        is_coupled &= found.share_of_smaller >= _COUPLED_SHARE
        pairs = np.argwhere(np.triu(is_coupled))
        rows = [(i + 1, j + 1, found.information[i, j], found.p_values[i, j]) for i, j in pairs]
    table = pd.DataFrame(rows, columns=["region", "other", "information", "p_value"])
    return table.sort_values("information", ascending=False, kind="stable", ignore_index=True)


def _region_table(
    frames: Frames, regions: Sequence[Region], couplings: pd.DataFrame
) -> pd.DataFrame:
    rows = []
    for number, region in enumerate(regions, 1):
        names = [frames.angles[column] for column in region.columns]
        pairs = couplings[["region", "other"]].to_numpy()
        partners = pairs[(pairs == number)[:, ::-1]].tolist()
        figures = region.entropy, region.relaxation, region.timescale, region.score
        rows.append((describe_residues(names), names, len(region.modes), *figures, partners))
    columns = ["residues", "angles", "n_states", "entropy", "relaxation", "timescale", "score"]
    index = pd.RangeIndex(1, len(rows) + 1, name="region")
    return pd.DataFrame(rows, index, [*columns, "coupled_to"])


def _tell(frames: Frames, n_switching: int, n_fitted: int, states: States) -> None:
    n_regions = len(states.regions)
    logger.info(
        "%s of %s switch in %s of %s; found %s",
        f"{n_switching:,}",
        counted(len(frames.angles), "angle"),
        counted(len(frames.X), "frame"),
        counted(int(frames.runs[-1]) + 1, "run"),
        counted(n_regions, "region"),
    )
    if n_fitted > n_regions:
        logger.info(
            "Left out %s that came to one state; timescale=0 (--timescale 0) keeps quick switches",
            counted(n_fitted - n_regions, "more region"),
        )
    table = states.table
    warn_of_errors("region", table.loc[~table["reliable"].astype(bool), "region"].unique())
    if flipped := _possible_flips(frames, states):
        warn(
            f"half a turn of {first_few(flipped, 6)} parts two states. In Phe, Tyr, Asp or Glu "
            "that is no new state, but these frames do not name their residues; give the "
            "trajectory, or a table with a row for each residue"
        )


def _possible_flips(frames: Frames, states: States) -> list[str]:
    """The χ₂ and χ₃ of unknown residues whose modes lie half a turn apart in two states."""
    flipped = []
    for modes in states.modes.values():
        for name in modes:
            if kind_of(name) in ("chi2", "chi3") and name not in frames.residue_names:
                apart = np.subtract.outer(*[modes[name].to_numpy()] * 2) % 360
                if (np.abs(apart - 180) < _FLIP_DEGREES).any():
                    flipped.append(name)
    return flipped
