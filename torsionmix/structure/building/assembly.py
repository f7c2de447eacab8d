"""From an angle table to coordinates."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._progress import track
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.building.assumptions import report_assumptions
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.chain_ends import ChainEnds, check_ends
from torsionmix.structure.building.from_table import find_conformations
from torsionmix.structure.chemistry import Chemistry
from torsionmix.structure.ensemble import Ensemble, with_distinct_chains
from torsionmix.structure.residue_names import STAND_INS
from torsionmix.structure.residues import PHOSPHATE
from torsionmix.structure.sequences import check_polymer

#: The least distance, in Å, between the atoms of separate segments. By judgement: about the
#: range within which force fields compute interactions directly.
SEGMENT_GAP = 10.0
# Atoms × models between two updates of the progress bar; it also bounds the scratch memory.
_ATOMS_PER_STEP = 1_000_000
# With the sugar, these are the atoms of a residue that has no known side chain or base.
_BACKBONE = ("N", "CA", "C", "O", "OXT", *PHOSPHATE)


def build(
    table: pd.DataFrame, sequence: Any = None, *, polymer: str | None = None, ends: str = "open"
) -> Ensemble:
    """Build every heavy atom of the proteins and nucleic acids that a table of angles describes.

    Parameters
    ----------
    table : DataFrame
        One row per residue, in chain order, with angles in radians. Each pair of ``structure``
        and ``model`` is one conformation, and all must have the same residues. An angle that is
        NaN or has no column takes its usual value. A modified residue is built as its parent.
    sequence : str or path, optional
        One-letter text or a FASTA file, for a table without residue names. Each run of as many
        rows as the sequence has residues becomes one conformation.
    polymer : {"protein", "rna", "dna"}, optional
        What the letters of the sequence mean, where the table's angles do not tell.
    ends : {"open", "standard", "capped"}, default: "open"
        "standard" ends each chain as force fields expect, with OXT or a 5′-OH. "capped" puts ACE
        and NME on a protein instead. "open" adds nothing, and keeps the first phosphate, so force
        fields refuse it.

    Returns
    -------
    Ensemble
        Centred on the origin, with separate chains and segments side by side.

    Warns
    -----
    TorsionmixWarning
        Once for each kind of thing that was assumed, changed or left out.

    Examples
    --------
    >>> table = pd.DataFrame(np.radians([[-63, -42, 180]] * 12), columns=["phi", "psi", "omega"])
    >>> build(table, "AAGAAA")
    <Ensemble of 2 models, 1 chain, 6 residues, 29 atoms>
    """
    return Assembly(table, sequence, polymer, ends).build()


class Assembly:
    """The molecule that `build` makes of its arguments, which can be checked before it is built.

    Attributes
    ----------
    n_models : int
    outline : Ensemble
        One model with all the labels of the result, and every atom at the origin.
    """

    def __init__(self, table: pd.DataFrame, sequence: Any, polymer: str | None, ends: str) -> None:
        ends = check_ends(ends)
        _check_table(table)
        self._conformations = find_conformations(table, sequence, check_polymer(polymer))
        report_assumptions(self._conformations, ends)
        self.n_models = len(self._conformations.angles)
        self._templates = tuple(self._conformations.residues["template"])
        self._builder = cache(ChainBuilder)
        ends_of = cache(lambda templates: ChainEnds(self._builder(templates), ends))
        # A piece is a run of residues between the breaks that all models have.
        bounds = [*np.flatnonzero(self._conformations.breaks.all(axis=0)), len(self._templates)]
        self._pieces = [(i, j, ends_of(self._templates[i:j])) for i, j in pairwise(bounds)]
        self.outline, self._kept = self._list_atoms(is_open=ends == "open")
        if len(self._pieces) > 1:
            self.outline, change = with_distinct_chains(self.outline)
            if change:
                warn(change)

    def build(self) -> Ensemble:
        """Place the atoms of all models."""
        conformations, atoms = self._conformations, self.outline.atoms
        try:
            coords = np.empty((self.n_models, len(atoms), 3))
        except MemoryError:
            raise InputError(
                f"{self.n_models:,} models of {len(atoms):,} atoms do not fit in memory, at 24 "
                "bytes an atom; build fewer rows of the table at a time"
            ) from None
        # Models share their breaks as a rule, but a bond can stretch in one frame of a trajectory.
        patterns, _ = pd.factorize(
            np.array([row.tobytes() for row in conformations.breaks], dtype=object)
        )
        step = max(_ATOMS_PER_STEP // len(self._kept), 1)
        with track("Building", len(coords), "models") as advance:
            for pattern in range(patterns.max() + 1):
                alike = np.flatnonzero(patterns == pattern)
                for models in np.split(alike, range(step, len(alike), step)):
                    pieces = [self._build_piece(models, *piece) for piece in self._pieces]
                    coords[models] = _side_by_side(pieces).compress(self._kept, axis=1)
                    advance(len(models))
        return Ensemble(coords, atoms, conformations.labels, chemistry=self.outline.chemistry)

    def _build_piece(self, models: IntArray, start: int, stop: int, ends: ChainEnds) -> FloatArray:
        """Build one piece in models that have the same breaks."""
        angles = self._conformations.angles[models, start:stop]
        templates = self._templates[start:stop]
        bounds = [*np.flatnonzero(self._conformations.breaks[models[0], start:stop]), stop - start]
        parts = [self._builder(templates[i:j]).build(angles[:, i:j]) for i, j in pairwise(bounds)]
        return ends.add(_side_by_side(parts) if len(parts) > 1 else parts[0], angles)

    def _list_atoms(self, is_open: bool) -> tuple[Ensemble, BoolArray]:
        """The outline, and which atoms of the residues' templates it has."""
        residues = self._conformations.residues.assign(resname=lambda table: table["parent"])
        parts = [ends.label(residues.iloc[start:stop]) for start, stop, ends in self._pieces]
        atoms, offsets = pd.concat(parts), np.cumsum([0, *map(len, parts[:-1])])
        is_backbone = atoms["name"].isin(_BACKBONE) | atoms["name"].str.endswith("'")
        kept = (is_backbone | ~atoms["resname"].isin(STAND_INS)).to_numpy()
        atoms, index = atoms[kept], np.cumsum(kept) - 1
        bonds = np.vstack(
            [ends.bonds + i for (*_, ends), i in zip(self._pieces, offsets, strict=True)]
        )
        # Open pieces with one chain id are parts of one molecule, so they keep that id.
        chains = residues[residues["chain"] != ""].groupby("chain")["parent"] if is_open else ()
        chemistry = Chemistry(
            atom_names=tuple(atoms["name"].tolist()),
            bonds=index[bonds[kept[bonds].all(axis=1)]],
            starts=tuple(index[offsets].tolist()),
            sequences={str(chain): tuple(names.tolist()) for chain, names in chains},
        )
        return Ensemble(np.zeros((1, len(atoms), 3)), atoms, chemistry=chemistry), kept


def _check_table(table: object) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"build takes a DataFrame of angles, not {type(table).__name__}; read a file with "
            "read_table or read_angles, or name an array's columns: "
            "pandas.DataFrame(X, columns=['phi', 'psi'])"
        )
    if not len(table):
        raise InputError("the table has no rows, so there is nothing to build")
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"the table has two columns named {name!r}; remove one")


def _side_by_side(segments: list[FloatArray]) -> FloatArray:
    """Join coordinates of shapes (m, n_i, 3), with each segment in its own cell of a cubic grid.

    The grid, unlike a row, keeps hundreds of segments within the range of the PDB format.
    """
    by_axis = [np.ascontiguousarray(segment.swapaxes(1, 2)) for segment in segments]
    low, high = (np.array([bound(s, axis=2) for s in by_axis]) for bound in (np.min, np.max))
    side = int(np.ceil(len(segments) ** (1 / 3) - 1e-9))
    cells = np.unravel_index(np.arange(len(segments)), (side,) * 3, order="F")
    shifts = -(low + high) / 2
    for axis, slabs in enumerate(cells):
        widths = np.zeros((side, low.shape[1]))
        np.maximum.at(widths, slabs, (high - low)[..., axis] + SEGMENT_GAP)
        centres = widths.cumsum(axis=0) - widths / 2 - widths.sum(axis=0) / 2
        shifts[..., axis] += centres[slabs]
    moved = [segment + shift[:, None] for segment, shift in zip(segments, shifts, strict=True)]
    return np.concatenate(moved, axis=1)
