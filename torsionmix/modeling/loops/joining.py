"""Find loops that nearly close, by joining halves of different draws.

Few draws of a whole loop reach its far anchor, and those that are forced to are bent out of
shape. But n draws that hang from one anchor and n that hang from the other make n² pairs, and
some of those meet. Every angle of a joined loop is one that was drawn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.polymers import POLYMERS
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.structure.building.z_matrix import ANGLE_NAMES

# The atoms, as (rows beyond the cut, name), that two halves share: a peptide, or a sugar.
_PEPTIDE = ((0, "CA"), (0, "O"), (1, "N"), (1, "CA"))
_SUGAR = ((0, "C5'"), (0, "C4'"), (0, "O3'"), (0, "C1'"))
# The atoms of an amino acid that are kept clear of the obstacles.
_PROBES = ("N", "CA", "C", "O", "CB")
# This many pairs of loops are compared at once, which bounds the memory.
_PAIRS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class JoinSettings:
    """How halves are judged and paired. The defaults were chosen by trial on training files."""

    most_cuts: int = 7  #: the places at which a loop is cut
    n_halves: int = 1500  #: the halves from each anchor that are kept at each cut
    #: The cost per Å² of the shared atoms' mean squared mismatch, times the number of residues.
    mismatch_cost: float = 10.0
    lever: float = 2.0  #: a twist is harder to close than a shift, and counts this many times
    clearance: float = 3.3  #: an atom costs the square of what it lacks of this distance, in Å
    polar_clearance: float = 2.6  #: the same for nitrogen and oxygen
    contact: float = 5.0  #: an atom this near to an obstacle, in Å, is in contact with it
    contact_gain: float = 0.05  #: what it gains by that
    spacing: float = 0.6  #: of the grid that keeps the distances to the obstacles, in Å


class Joins(NamedTuple):
    """Conformations that nearly close, by rising cost."""

    angles: FloatArray  #: (m, n, 7)
    traces: FloatArray  #: (m, n_centres, 3) where their CA or C4′ will roughly lie


class Joiner:
    """Joins halves of one stretch that avoid the (n, 3) ``obstacles``."""

    def __init__(self, stretch: Stretch, obstacles: FloatArray, settings: JoinSettings) -> None:
        self._settings = settings
        self._stretch, self._obstacles = stretch, KDTree(obstacles)
        covered = np.vstack([obstacles, stretch.coords[stretch.atoms[~stretch.is_unknown]]])
        self._low = covered.min(axis=0) - settings.contact - 2 * settings.spacing
        shape = (
            covered.max(axis=0) + settings.contact + 2 * settings.spacing - self._low
        ) / settings.spacing
        # Zero stands for not yet measured, so that memory is taken only where loops go.
        self._distances = np.zeros(np.ceil(shape).astype(int) + 1, dtype=np.float32)
        is_probe = stretch.is_unknown & (np.isin(stretch.names, _PROBES) | (not stretch.is_protein))
        self._probes = np.flatnonzero(is_probe)
        is_polar = stretch.own.spheres.polar[self._probes]
        self._clearance = np.where(is_polar, settings.polar_clearance, settings.clearance)
        self.centres = stretch.own.trace[stretch.is_unknown[stretch.own.trace]]

    def join(
        self,
        angles: FloatArray,
        most: int,
        rng: np.random.Generator,
        changed: IntArray | None = None,
    ) -> Joins:
        """The best joins of the halves of m conformations. A tail's are whole draws.

        ``changed``, of shape (m, 2), holds the first and last row in which each conformation is
        new. A half without a new row is not used.
        """
        stretch, n_rows = self._stretch, len(self._stretch.rows)
        forward, backward = stretch.build(angles)
        if not stretch.is_loop:
            best = np.argsort(self._row_costs(forward).sum(axis=1), kind="stable")[:most]
            return Joins(angles[best], forward[best][:, self.centres])
        up_to = self._row_costs(forward).cumsum(axis=1)
        beyond = self._row_costs(backward)[:, ::-1].cumsum(axis=1)[:, ::-1]
        first, last = (0, n_rows) if changed is None else changed.T
        found = []
        for cut in self._cuts(rng):
            heads = np.where(first <= cut, up_to[:, cut], np.inf)
            tails = np.where(last >= cut, beyond[:, cut + 1], np.inf)
            found.append(self._match(cut, forward, backward, heads, tails))
        costs, head, tail, cut = np.hstack(found)
        best = np.argsort(costs, kind="stable")[:most]
        head, tail, cut = (values[best].astype(int) for values in (head, tail, cut))

        # A nucleotide's ε and ζ lie beyond its sugar.
        is_lagged = np.isin(ANGLE_NAMES[stretch.polymer], POLYMERS[stretch.polymer].lagged)
        in_head = np.arange(n_rows)[:, None] + is_lagged <= cut[:, None, None]
        traces = np.where(
            (stretch.place[self.centres] <= cut[:, None])[..., None],
            forward[head[:, None], self.centres],
            backward[tail[:, None], self.centres],
        )
        return Joins(np.where(in_head, angles[head], angles[tail]), traces)

    def _cuts(self, rng: np.random.Generator) -> IntArray:
        """The last rows of the first halves, mostly near the middle."""
        cuts = np.arange(0 if self._stretch.is_protein else 1, len(self._stretch.rows) - 1)
        off_centre = np.abs(cuts - cuts.mean()) * (1 + rng.random(len(cuts)))
        return cuts[np.argsort(off_centre, kind="stable")[: self._settings.most_cuts]]

    def _match(
        self,
        cut: int,
        forward: FloatArray,
        backward: FloatArray,
        heads: FloatArray,
        tails: FloatArray,
    ) -> FloatArray:
        """Give each good half its best partner; return rows of cost, head, tail and cut."""
        stretch, settings = self._stretch, self._settings
        shared = _PEPTIDE if stretch.is_protein else _SUGAR
        atoms = [stretch.atom(cut + offset, name) for offset, name in shared]
        atoms = [atom for atom in atoms if atom >= 0]
        ends = [forward[:, atoms], backward[:, atoms]]
        middles = [end.mean(axis=1, keepdims=True) for end in ends]
        scale = np.sqrt(settings.mismatch_cost / (stretch.length + 2) / len(atoms))
        chosen, features = [], []
        for end, middle, costs, others in zip(
            ends, middles, (heads, tails), middles[::-1], strict=True
        ):
            # A half that ends far from every half of the other side is of no use.
            apart = KDTree(others[: settings.n_halves, 0]).query(middle[:, 0], eps=1.0)[0]
            order = np.argsort(costs + len(atoms) * (scale * apart) ** 2, kind="stable")
            best = order[: settings.n_halves]
            best = best[np.isfinite(costs[best])]
            chosen.append(best)
            spread = settings.lever * (end[best] - middle[best]) + middle[best] - middles[0][0]
            features.append(scale * spread.reshape(len(best), 3 * len(atoms)))
        if not min(map(len, chosen)):
            return np.empty((4, 0))
        # The cost of a pair, |u − v|² + heads + tails, is written as one matrix product.
        (head, tail), (u, v) = chosen, features
        u = np.column_stack([-2 * u, (u**2).sum(axis=1) + heads[head], np.ones(len(u))])
        v = np.column_stack([v, np.ones(len(v)), (v**2).sum(axis=1) + tails[tail]])
        u, v = u.astype(np.float32), v.astype(np.float32)
        totals = u @ v.T
        by_head = np.arange(len(u)) * len(v) + totals.argmin(axis=1)
        by_tail = (v @ u.T).argmin(axis=1) * len(v) + np.arange(len(v))
        i, j = np.divmod(np.union1d(by_head, by_tail), len(v))
        return np.array([totals[i, j], head[i], tail[j], np.full(len(i), cut)])

    def _row_costs(self, coords: FloatArray) -> FloatArray:
        """How badly each residue of m conformations fits among the obstacles; shape (m, n)."""
        grid, settings = self._distances, self._settings
        cells = np.rint((coords[:, self._probes] - self._low) / settings.spacing).astype(np.int64)
        flat = np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), grid.shape, mode="clip")
        new = np.unique(flat[grid.ravel()[flat] == 0])
        centres = self._low + settings.spacing * np.column_stack(np.unravel_index(new, grid.shape))
        found = self._obstacles.query(centres, distance_upper_bound=settings.contact)[0]
        grid.ravel()[new] = found.clip(1e-3, 2 * settings.contact)
        distances = grid.ravel()[flat]
        costs = np.maximum(self._clearance - distances, 0.0) ** 2
        costs -= settings.contact_gain * (distances <= settings.contact)
        stretch = self._stretch
        places = stretch.place[self._probes]
        if len(stretch.disulfides):
            # Two cysteines of the stretch may lie in different halves, and are judged once joined.
            is_outward = ~np.isin(stretch.disulfides[:, 1], stretch.atoms[stretch.is_unknown])
            costs = np.hstack([costs, stretch.disulfide_costs(coords)[:, is_outward]])
            rows = stretch.topology.row[stretch.disulfides[is_outward, 0]]
            places = np.append(places, rows - stretch.rows[0])
        return costs @ (places[:, None] == np.arange(len(stretch.rows)))


def distinct(
    traces: FloatArray, most: int, rmsd: float, taken: FloatArray | None = None
) -> IntArray:
    """Go through (m, n, 3) traces, and pick each that is ``rmsd`` from all picked or ``taken``."""
    if not len(traces):
        return np.empty(0, dtype=np.int64)
    flat = (traces - traces[0]).reshape(len(traces), -1).astype(np.float32)
    halves, limit = (flat**2).sum(axis=1) / 2, rmsd**2 * traces.shape[1] / 2
    is_open: BoolArray = np.ones(len(flat), dtype=bool)
    if taken is not None and len(taken):
        others = (taken - traces[0]).reshape(len(taken), -1).astype(np.float32)
        for block in np.array_split(others, 1 + len(others) * len(flat) // _PAIRS_AT_ONCE):
            is_open &= ((block**2).sum(axis=1) / 2 - flat @ block.T).min(axis=1) + halves >= limit
    picked: list[int] = []
    while len(picked) < most and is_open.any():
        picked.append(index := int(is_open.argmax()))
        is_open &= halves + halves[index] - flat @ flat[index] >= limit
        is_open[index] = False
    return np.array(picked, dtype=np.int64)


def distinct_first(
    traces: FloatArray, most: int, rmsd: float, taken: FloatArray | None = None
) -> IntArray:
    """As `distinct`; if those are too few, also by smaller RMSDs, and then any."""
    picked, taken = np.empty(0, dtype=np.int64), traces[:0] if taken is None else taken
    for apart in (rmsd, rmsd / 2, rmsd / 3):
        if len(picked) < most:
            others = np.concatenate([taken, traces[picked]])
            picked = np.append(picked, distinct(traces, most - len(picked), apart, others))
    return np.append(picked, np.setdiff1d(np.arange(len(traces)), picked))[:most]
