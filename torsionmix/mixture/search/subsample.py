"""A bounded stand-in for the rows, on which the start and the search do their many iterations.

Rows are merged on a grid that is anchored at their circular mean, and each cell keeps the mean
of its rows' features. So it turns with the data, and does not depend on the order of the
rows or on whether a row is repeated or weighted. With one or two angles the grid is as coarse as
a few thousand cells need; with more it merges only duplicates.
"""

from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from torsionmix._circle import wrap
from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.mixture.data.rows import Rows
from torsionmix.mixture.e_step import EmParameters, Expectation, expect_block, exponential_type
from torsionmix.mixture.prior import MANY_ANGLES, WIDE_ANGLES
from torsionmix.mixture.row_blocks import RowBlock, as_block, block_features, has_products
from torsionmix.mixture.sufficient_statistics import blocks, count_features

# All of these were chosen by trial on the training tables, for the time that the search takes.
# The most angles for which rows are merged on a grid.
_GRIDDED_ANGLES = 2
# The rows that are drawn then,
_GRIDDED_ROWS = 200_000
# and otherwise,
_ROWS = 40_000
# unless their features would take more than so many numbers.
_FEATURE_ENTRIES = 12_000_000
# Where the products across angles are not written out: the most rows times angles squared.
_PRODUCT_ENTRIES = 200_000_000
# But wide rows get so many at least, of which a state of 1% has 40.
_LEAST_WIDE_ROWS = 4000
# The least rows for each component.
_ROWS_PER_COMPONENT = 10
# The number of components that is assumed if it is not known.
_USUAL_COMPONENTS = 100
# Up to so many times more rows are drawn, to make up for those with no angle or no weight.
_MAX_SPARSENESS = 50
# The width in radians of a grid that merges only duplicates.
_FINEST_WIDTH = 1e-6
# That of the coarsest grid.
_COARSEST_WIDTH = 0.2
# The cells of the grid for each component,
_CELLS_PER_COMPONENT = 120
# and in all at least.
_LEAST_CELLS = 3600
# A row with gaps is compared with so many others.
_DONORS = 1000
# So many rows share those donors.
_TAKERS = 64
# With many angles, a gap is filled from one of so many nearest rows.
_NEAREST = 8
# Donors that are this alike, in a sum of cosines, are taken at random.
_TIE = 0.05


@dataclass(frozen=True)
class BinnedSubsample:
    """Weighted points in feature space.

    Attributes
    ----------
    features : array of shape (f, n)
        Those that are written out; see `row_blocks.py`.
    weights : array of shape (n,)
    n_angles : int
    coupled : bool
    """

    features: FloatArray
    weights: FloatArray
    n_angles: int
    coupled: bool
    _parts: dict[int, list[tuple[RowBlock, FloatArray]]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.weights)

    def uncoupled(self) -> "BinnedSubsample":
        """Return the same points for components with Λ = 0."""
        linear = self.features[: count_features(self.n_angles, coupled=False)]
        return BinnedSubsample(linear, self.weights, self.n_angles, coupled=False)

    @property
    def has_many_couplings(self) -> bool:
        """Whether an M-step costs so much that the search must take few of them."""
        return self.coupled and self.n_angles >= MANY_ANGLES

    @property
    def is_wide(self) -> bool:
        return self.n_angles >= WIDE_ANGLES

    @property
    def angles(self) -> FloatArray:
        """The points as rows (n, p)."""
        linear = self.features[1 : 1 + 2 * self.n_angles]
        return np.arctan2(linear[1::2], linear[0::2]).T

    def parts(self, n_components: int) -> list[tuple[RowBlock, FloatArray]]:
        """Return the points and their weights in blocks."""
        cuts = blocks(len(self), n_components)
        if (size := cuts[0].stop) not in self._parts:
            self._parts.clear()
            self._parts[size] = [
                (as_block(self.features[:, rows], self.n_angles, self.coupled), self.weights[rows])
                for rows in cuts
            ]
        return self._parts[size]

    def expect(self, mixture: EmParameters) -> Expectation:
        precision = exponential_type(len(self), len(mixture))
        parts = self.parts(len(mixture))
        return reduce(add, (expect_block(mixture, *part, precision) for part in parts))


def count_points(n_angles: int, coupled: bool, n_components: int | None) -> int:
    """Return the most points that a subsample has."""
    products = has_products(n_angles, coupled)
    size = _GRIDDED_ROWS if n_angles <= _GRIDDED_ANGLES else _ROWS
    size = min(size, _FEATURE_ENTRIES // count_features(n_angles, products))
    if n_angles >= WIDE_ANGLES or (coupled and not products):
        size = min(size, max(_PRODUCT_ENTRIES // n_angles**2, _LEAST_WIDE_ROWS))
    return max(size, _ROWS_PER_COMPONENT * (n_components or _USUAL_COMPONENTS))


def draw_rows(
    rows: Rows, coupled: bool, n_components: int | None, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Return as many rows as a subsample takes, and their positive weights."""
    size, summary = count_points(rows.n_angles, coupled, n_components), rows.summary
    sparseness = min(summary.n_rows / summary.n_observed.max(), _MAX_SPARSENESS)
    X, weights = rows.subsample(int(size * sparseness), rng)
    weights = np.ones(len(X)) if weights is None else np.asarray(weights, dtype=float)
    used = (weights > 0) & ~np.isnan(X).all(axis=1)
    if not used.any():
        raise InputError(
            f"only {summary.n_observed.max():,} of {summary.n_rows:,} rows have an angle and a "
            "weight above zero, too few to find a start among the rest; select those rows first"
        )
    return X[used], weights[used]


def bin_subsample(
    X: FloatArray, weights: FloatArray, coupled: bool, n_components: int | None
) -> BinnedSubsample:
    """Merge complete rows finely enough for a number of components; None if it is not known."""
    p = X.shape[1]
    n_cells = max(_CELLS_PER_COMPONENT * (n_components or _USUAL_COMPONENTS), _LEAST_CELLS)
    features = block_features(X, coupled)
    linear = features[1 : 1 + 2 * p] @ weights
    offsets = wrap(X - np.arctan2(linear[1::2], linear[0::2]))
    width = _grid_width(offsets, n_cells) if p <= _GRIDDED_ANGLES else _FINEST_WIDTH
    cells = np.unique(_cell_keys(offsets, width), return_inverse=True)[1]
    sums = csr_array((weights, (cells, np.arange(len(X))))) @ features.T
    averages = np.ascontiguousarray((sums / sums[:, :1]).T)
    return BinnedSubsample(averages, sums[:, 0].copy(), p, coupled)


def first_occurrences(X: FloatArray) -> IntArray:
    """Return for each row the position of the first row that equals it."""
    origin = np.nan_to_num(X[0])
    keys = _cell_keys(np.nan_to_num(wrap(X - origin), nan=2 * np.pi), _FINEST_WIDTH)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]


def _cell_keys(offsets: FloatArray, width: float) -> IntArray:
    """Hash each row's cell to 64 bits."""
    factors = np.random.default_rng(0).integers(2**63, size=offsets.shape[1])
    return np.rint(offsets / width).astype(np.int64) @ factors


def _grid_width(offsets: FloatArray, n_cells: int) -> float:
    """Find by bisection about the finest grid on which the rows fill at most ``n_cells`` cells."""

    def fits(width: float) -> bool:
        return int(np.count_nonzero(np.diff(np.sort(_cell_keys(offsets, width))))) < n_cells

    fine, coarse = _FINEST_WIDTH, _COARSEST_WIDTH
    if fits(fine):
        return fine
    for _ in range(6):
        middle = np.sqrt(fine * coarse)
        fine, coarse = (fine, middle) if fits(middle) else (middle, coarse)
    return coarse


def fill_gaps(X: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Give each missing angle the value of a similar row. Only the start sees these values."""
    missing = np.isnan(X)
    if not missing.any():
        return X
    # The product of two rows of this is Σ (cos δ − ½) over the angles that both have.
    points = np.nan_to_num(np.hstack([np.cos(X), np.sin(X)])).astype(np.float32)
    present = np.sqrt(0.5, dtype=np.float32) * ~missing
    takers, givers = np.hstack([points, -present]), np.hstack([points, present])
    filled = np.nan_to_num(X)
    if X.shape[1] >= MANY_ANGLES:
        _fill_from_nearest(filled, missing, takers, givers, rng)
    for angle in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        gaps, known = np.flatnonzero(missing[:, angle]), np.flatnonzero(~missing[:, angle])
        for rows in np.array_split(gaps, -(-len(gaps) // _TAKERS)):
            donors = rng.choice(known, min(len(known), _DONORS), replace=False)
            nearest = donors[(takers[rows] @ givers[donors].T).argmax(axis=1)]
            filled[rows, angle] = filled[nearest, angle]
    return filled


def refill_together(
    X: FloatArray, filled: FloatArray, angles: list[int], rng: np.random.Generator
) -> FloatArray:
    """Fill a row's gaps in some angles anew, all from one row that is like it in those angles.

    The nearest rows among hundreds of angles may be of another state. Their values would give
    combinations of the angles that switch which no row has.
    """
    own, filled = X[:, angles], filled.copy()
    has_gap = np.isnan(own).any(axis=1)
    gapped, complete = np.flatnonzero(has_gap), np.flatnonzero(~has_gap)
    if not len(gapped) or len(complete) < _NEAREST:
        return filled
    points = np.nan_to_num(np.hstack([np.cos(own), np.sin(own)]))
    for rows in np.array_split(gapped, -(-len(gapped) // _TAKERS)):
        donors = rng.choice(complete, min(len(complete), _DONORS), replace=False)
        likeness = points[rows] @ points[donors].T + rng.uniform(0, _TIE, (len(rows), len(donors)))
        given = own[donors[likeness.argmax(axis=1)]]
        filled[rows[:, None], angles] = np.where(np.isnan(own[rows]), given, own[rows])
    return filled


def _fill_from_nearest(
    filled: FloatArray,
    missing: BoolArray,
    takers: FloatArray,
    givers: FloatArray,
    rng: np.random.Generator,
) -> None:
    """Rank the donors once for all of a row's gaps, and mark those that are filled as present.

    Each gap takes one of the nearest donors at random. Always the nearest would make rows with
    many gaps into copies of each other.
    """
    gapped, had = np.flatnonzero(missing.any(axis=1)), ~missing
    for rows in np.array_split(gapped, -(-len(gapped) // _TAKERS)):
        donors = rng.choice(len(filled), min(len(filled), _DONORS), replace=False)
        nearest = donors[np.argsort(-takers[rows] @ givers[donors].T, axis=1)[:, :_NEAREST]]
        owners, angles = missing[rows].nonzero()
        offers = had[nearest[owners], angles[:, None]]
        chosen = nearest[owners, (offers * rng.uniform(1, 2, offers.shape)).argmax(axis=1)]
        found = offers.any(axis=1)
        cells = rows[owners[found]], angles[found]
        filled[cells], missing[cells] = filled[chosen[found], angles[found]], False
