"""Compare two ensembles, residue by residue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import entr, expit

from torsionmix._circle import wrap
from torsionmix._errors import InputError, warn
from torsionmix._threads import map_tracked
from torsionmix._types import BoolArray, Seed
from torsionmix._validation import N_JOBS, as_generator, check
from torsionmix._wording import counted, first_few
from torsionmix.analysis.cell_mixtures import fit_density
from torsionmix.analysis.frames import BACKBONE, LEAST_FRAMES, Frames, as_frames
from torsionmix.analysis.matching import Pair, Residue, is_mutated, match_residues
from torsionmix.analysis.significance import SIGNIFICANCE, Side, p_value
from torsionmix.analysis.wells import combinations, label_wells
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER
from torsionmix.mixture.estimator import VonMisesMixture
from torsionmix.mixture.sampling import sample_rows
from torsionmix.mixture.scoring import Density
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.molecules import read_ensemble

# The draws from each density behind a divergence, which leave it a standard error under 0.004.
_N_DRAWS = 4096


@dataclass(frozen=True)
class _Difference:
    """What is found of one pair of residues."""

    pair: Pair
    kinds: list[str]
    is_doubled: BoolArray
    densities: tuple[Density, Density]
    divergence: float
    p_value: float
    entropies: tuple[float, float]
    n_frames: tuple[int, int]


class Comparison:
    """What `compare` found.

    Parameters
    ----------
    first, differences
        Internal: only `compare` makes one.

    Attributes
    ----------
    table : DataFrame
        A row for each residue, in the order of the first side: its ``chain``, ``resseq``,
        ``icode`` and ``resname``; the Jensen–Shannon ``divergence`` in
        nats, from 0 to log 2; whether it ``differs`` by more than the scatter, and the
        ``p_value``; ``entropy_a`` and ``entropy_b`` in nats against radians; the ``angles``
        compared, and the ``frames_a`` and ``frames_b`` that have them; and the residue's labels
        on the second side, such as ``resseq_b``.
    residues : list of str
        A name for each row, such as "GLY A:12".
    """

    def __init__(self, first: Frames, differences: Sequence[_Difference]) -> None:
        self._first, self._differences = first, differences
        self.residues = [str(difference.pair[0]) for difference in differences]
        table = pd.DataFrame([_as_row(difference) for difference in differences])
        self.table = table.astype({"resseq": "Int64", "resseq_b": "Int64"})

    def __repr__(self) -> str:
        residues = counted(len(self.table), "residue")
        return f"<Comparison: {self.table['differs'].sum():,} of {residues} differ>"

    def mixtures(self, row: int) -> tuple[VonMisesMixture, VonMisesMixture]:
        """Return the two densities of a residue.

        Parameters
        ----------
        row : int
            Its position in ``table``.

        Returns
        -------
        pair of VonMisesMixture
            Their angles are named by kind, such as ``phi``.
        """
        found = self._differences[row]
        a, b = (_as_mixture(density, found.kinds, found.is_doubled) for density in found.densities)
        return a, b

    def as_bfactors(self, structure: Any = None) -> Ensemble:
        """Return a structure whose B-factors are its residues' divergences, for colouring.

        Parameters
        ----------
        structure : path or Bio.PDB entity, optional
            One that is numbered as the first side is; its first model is taken. By default, the
            first frame of that side. Residues that were not compared get 0.

        Returns
        -------
        Ensemble
        """
        if structure is None:
            ensemble = self._first.conformations([0])
        else:
            ensemble = read_ensemble(structure, "first")
        atoms, table = ensemble.atoms, self.table.dropna(subset="resseq")
        # The names of angles leave out the chain where the frames have only one.
        has_chains = bool((table["chain"] != "").any())
        keys = ["chain", "resseq", "icode"] if has_chains else ["resseq", "icode"]
        values = table.drop_duplicates(keys)[[*keys, "divergence"]]
        divergences = atoms[keys].merge(values, how="left", on=keys)["divergence"]
        inputs = self._first.inputs
        if inputs and inputs.filters.chains and not has_chains:
            divergences = divergences.where(
                atoms["chain"].replace("", "_").isin(inputs.filters.chains)
            )
        if divergences.isna().all():
            raise InputError(
                f"{structure}: has none of the compared residues; give a structure that is "
                "numbered as the first side is"
            )
        atoms = atoms.assign(bfactor=divergences.fillna(0).to_numpy())
        return Ensemble(ensemble.coords, atoms, ensemble.scores, chemistry=ensemble.chemistry)


def compare(
    a: Any,
    b: Any,
    angles: str | Sequence[str] | None = None,
    *,
    chi: bool = False,
    weights_a: ArrayLike | None = None,
    weights_b: ArrayLike | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> Comparison:
    """Find the residues whose angles are distributed differently in two ensembles.

    Each residue's angles get a mixture on each side. Residues are paired by chain and number, or
    by aligning the sequences where that fits better. A mutated one is compared on its backbone.

    Parameters
    ----------
    a, b : Dataset, path, DataFrame, array of shape (n_frames, n_angles), or a list of runs
        The frames of each side, as for `find_states`. Give all the runs of a side together, so
        that their spread counts as scatter.
    angles, chi
        As for `find_states`.
    weights_a, weights_b : arrays of shape (n_frames,), optional
        Relative weights, as from a biased simulation.
    random_state : int, Generator or RandomState, optional
        For the draws that integrate the divergence, with a standard error under 0.004.
    n_jobs : int, optional
        Threads; -1 is one per core. The result does not depend on it.

    Returns
    -------
    Comparison

    References
    ----------
    J. Lin (1991), Divergence measures based on the Shannon entropy, IEEE Transactions on
    Information Theory 37, 145–151.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> a = pd.DataFrame(rng.vonmises([-1, -0.7], 30, (2000, 2)), columns=["psi_1", "psi_2"])
    >>> b = pd.DataFrame(rng.vonmises([-1, 2.4], 30, (2000, 2)), columns=["psi_1", "psi_2"])
    >>> compare(a, b, random_state=0).table[["resseq", "divergence", "differs"]].round(2)
       resseq  divergence  differs
    0       1        0.00    False
    1       2        0.69     True
    """
    check("n_jobs", n_jobs, N_JOBS)
    rng = as_generator(random_state)
    first = as_frames(a, angles, chi, weights_a, "a")
    second = as_frames(b, angles, chi, weights_b, "b")
    pairs = match_residues(first, second)
    tasks = list(zip(pairs, rng.integers(2**63, size=len(pairs)), strict=True))
    results = map_tracked(
        partial(_compare_residue, first, second), tasks, "Comparing", "residues", n_jobs
    )
    differences = [result for result in results if result is not None]
    if not differences:
        raise InputError("the two sides have no angle in common; give both the same kinds")
    if lacking := [str(pair[0]) for pair, result in zip(pairs, results, strict=True) if not result]:
        warn(
            f"left out {counted(len(lacking), 'residue')} with no angle that {LEAST_FRAMES} frames "
            f"have on both sides: {first_few(lacking, 6)}"
        )
    return Comparison(first, differences)


def _compare_residue(first: Frames, second: Frames, task: tuple[Pair, int]) -> _Difference | None:
    pair, seed = task
    kinds = [
        kind
        for kind in pair[0].columns
        if _has_angle(first, pair[0], kind) and _has_angle(second, pair[1], kind)
    ]
    if is_mutated(*pair):
        # χ of a nucleotide turns its base, and so is no part of the backbone here.
        kinds = [kind for kind in kinds if kind in (*BACKBONE, "omega") and kind != "chi"]
    columns = [[residue.columns[kind] for kind in kinds] for residue in pair]
    is_doubled = first.is_doubled[columns[0]] | second.is_doubled[columns[1]]
    a, b = _side(first, columns[0], is_doubled), _side(second, columns[1], is_doubled)
    if not kinds or min(len(a.X), len(b.X)) < LEAST_FRAMES:
        return None
    (density_a, entropy_a), (density_b, entropy_b) = _fit(a), _fit(b)
    # A doubled angle covers half a turn.
    folding = float(np.log(2) * is_doubled.sum())
    return _Difference(
        pair,
        kinds,
        is_doubled,
        (density_a, density_b),
        jensen_shannon(density_a, density_b, np.random.default_rng(seed)),
        p_value(a, b),
        (entropy_a - folding, entropy_b - folding),
        (len(a.X), len(b.X)),
    )


def _has_angle(frames: Frames, residue: Residue, kind: str) -> bool:
    """Whether enough frames have it. A table may have an empty column, as for the first φ."""
    if kind not in residue.columns:
        return False
    return bool(np.isfinite(frames.X[:, residue.columns[kind]]).sum() >= LEAST_FRAMES)


def _side(frames: Frames, columns: list[int], is_doubled: BoolArray) -> Side:
    """The frames that have all of a residue's angles, and some weight."""
    X = frames.X[:, columns]
    rows = np.flatnonzero(~np.isnan(X).any(axis=1) & (frames.weights > 0))
    X = np.where(is_doubled & ~frames.is_doubled[columns], wrap(2 * X), X)
    return Side(X[rows], frames.weights[rows], frames.runs[rows])


def _fit(side: Side) -> tuple[Density, float]:
    """A side's density, and its entropy."""
    wells = label_wells(side.X, side.weights, DEFAULT_BARRIER)
    density, score = fit_density(side.X, side.weights, combinations(wells, side.weights))
    return replace(density, rough=True), -score


def jensen_shannon(a: Density, b: Density, rng: np.random.Generator) -> float:
    """The divergence in nats: what a draw from either density tells of which it came from."""
    X = np.vstack([sample_rows(density, _N_DRAWS, rng, "exact")[0] for density in (a, b)])
    shares = expit(a.log_density(X) - b.log_density(X))
    return float(max(np.log(2) - (entr(shares) + entr(1 - shares)).mean(), 0))


def _as_mixture(density: Density, kinds: list[str], is_doubled: BoolArray) -> VonMisesMixture:
    parts = density.components
    return VonMisesMixture.from_parameters(
        density.weights,
        np.where(is_doubled, parts.means / 2, parts.means),
        parts.kappas,
        parts.lambdas,
        feature_names=kinds,
        symmetric=list(compress(kinds, is_doubled)) or None,
    )


def _as_row(found: _Difference) -> dict[str, object]:
    first, second = (
        {"chain": own.chain, "resseq": own.resseq, "icode": own.icode, "resname": own.name}
        for own in found.pair
    )
    return {
        **first,
        "divergence": found.divergence,
        "differs": found.p_value < SIGNIFICANCE,
        "p_value": found.p_value,
        **dict(zip(("entropy_a", "entropy_b"), found.entropies, strict=True)),
        "angles": " ".join(found.kinds),
        **dict(zip(("frames_a", "frames_b"), found.n_frames, strict=True)),
        **{f"{name}_b": value for name, value in second.items()},
    }
