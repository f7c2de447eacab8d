"""Many conformations of one molecule."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, PathLike
from torsionmix._validation import as_floats, check, instance_of
from torsionmix._wording import counted
from torsionmix.structure.chemistry import Chemistry
from torsionmix.structure.writing.contents import find_contents, residue_starts
from torsionmix.structure.writing.output import check_output, write_models

if TYPE_CHECKING:
    from Bio.PDB.Structure import Structure

_TEXT_COLUMNS = ("chain", "icode", "resname", "name", "element")
_COLUMNS = ("chain", "resseq", "icode", "resname", "name", "element", "hetero")


class Ensemble:
    """Conformations that share one list of atoms.

    ``len`` counts the conformations. Indexing with an integer, a slice, a list or a mask gives an
    ensemble of those, with their scores.

    Parameters
    ----------
    coords : array_like of shape (n_models, n_atoms, 3)
        Positions in Å.
    atoms : DataFrame with n_atoms rows
        The columns chain, resseq, icode, resname, name, element and hetero, with "" for a blank
        chain or insertion code. The optional columns occupancy, bfactor and charge (the formal
        charge) are written too.
    scores : DataFrame with n_models rows, optional
        Whatever is known of each conformation. By default, its number as ``model``.
    chemistry : Chemistry, optional
        The bonds, molecules, full sequences, cell and assemblies to write, as the builder and the
        decoys know them. Without it, the first three are derived from the atoms and positions.

    Attributes
    ----------
    coords, atoms, scores, chemistry
        As above.
    """

    # The value for an ensemble whose pickle has none.
    chemistry: Chemistry | None = None

    def __init__(
        self,
        coords: ArrayLike,
        atoms: pd.DataFrame,
        scores: pd.DataFrame | None = None,
        *,
        chemistry: Chemistry | None = None,
    ) -> None:
        check("atoms", atoms, instance_of(pd.DataFrame, "a DataFrame"))
        self.chemistry = chemistry
        self.coords: FloatArray = as_floats("coords", coords)
        self.atoms = _clean_atoms(atoms)
        if self.coords.ndim != 3 or self.coords.shape[1:] != (len(atoms), 3):
            raise InputError(
                f"coords must have the shape (n_models, {len(atoms)}, 3) to match the atoms, "
                f"not {self.coords.shape}"
            )
        if scores is None:
            scores = pd.DataFrame({"model": np.arange(1, len(self) + 1)})
        check("scores", scores, instance_of((pd.DataFrame, pd.Series), "a DataFrame"))
        if len(scores) != len(self):
            raise InputError(
                f"scores must have a row for each of {len(self)} models, not {len(scores)}"
            )
        self.scores = scores.reset_index(drop=True)

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, index: int | slice | ArrayLike) -> "Ensemble":
        if isinstance(index, str | tuple):
            raise TypeError(
                f"an ensemble is indexed by its models, not by {index!r}; "
                "see its coords, atoms and scores"
            )
        chosen = np.atleast_1d(np.arange(len(self))[index])  # type: ignore[index]
        scores = self.scores.iloc[chosen]
        return Ensemble(self.coords[chosen], self.atoms, scores, chemistry=self.chemistry)

    def __iter__(self) -> Iterator["Ensemble"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        counts = {
            "model": len(self),
            "chain": self.atoms["chain"].nunique(),
            "residue": residue_starts(self.atoms).sum(),
            "atom": len(self.atoms),
        }
        text = ", ".join(counted(count, noun) for noun, count in counts.items())
        scores = [str(name) for name in self.scores if name not in ("structure", "model", "decoy")]
        if scores:
            text += f"; scores: {', '.join(scores)}"
        return f"<Ensemble of {text}>"

    def write(self, path: PathLike, *, format: str | None = None) -> None:
        """Write all models, numbered from 1. The output is whole or absent, whatever happens.

        The file has the sequences, the modified residues and the links too. Molecules that share a
        chain id are given their own, with a warning.

        Parameters
        ----------
        path : str or path
            A name that ends in .pdb or .cif, with or without .gz, gives one file. A folder, or a
            name that ends in / or has no suffix, gives model_0001.pdb and so on inside it.
        format : {"pdb", "cif", "pdb.gz", "cif.gz"}, optional
            For a folder's files, or where the name does not tell. The default is "pdb".

        Raises
        ------
        InputError
            If the PDB format cannot hold the ensemble; mmCIF can.
        """
        output = check_output(path, len(self), format=format)
        write_models(self.atoms, self.coords, output, self.chemistry)

    def to_biopython(self) -> "Structure":
        """Convert to a Biopython structure.

        Returns
        -------
        Bio.PDB.Structure.Structure
            It has one model for each conformation.
        """
        from torsionmix.structure.writing.biopython import to_structure

        return to_structure(self.atoms, self.coords)


def with_distinct_chains(ensemble: Ensemble) -> tuple[Ensemble, str]:
    """Give each molecule the chain id that it would be written with, and word the change or ""."""
    contents = find_contents(ensemble.atoms, ensemble.coords, ensemble.chemistry)
    if not contents.new_ids:
        return ensemble, ""
    atoms = ensemble.atoms.assign(chain=[record.chain for record in contents.records])
    chemistry = replace(contents.chemistry, sequences=contents.sequences)
    renamed = Ensemble(ensemble.coords, atoms, ensemble.scores, chemistry=chemistry)
    return renamed, contents.describe_new_ids()


def _clean_atoms(atoms: pd.DataFrame) -> pd.DataFrame:
    if missing := [name for name in _COLUMNS if name not in atoms]:
        raise InputError(
            f"atoms must have the columns {', '.join(_COLUMNS)}; {missing} are missing"
        )
    cleaned = atoms.reset_index(drop=True).astype({"resseq": np.int64, "hetero": bool})
    for name in _TEXT_COLUMNS:
        codes, labels = pd.factorize(cleaned[name])
        # Any white space becomes one blank, as a line break would split a record. Code −1 is NaN.
        text = np.array([*(" ".join(str(label).split()) for label in labels), ""], dtype=object)
        cleaned[name] = pd.Series(text[codes], dtype=str)
    return cleaned
