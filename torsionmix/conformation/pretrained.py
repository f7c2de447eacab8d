"""The conformation models that ship with the package."""

from copy import copy
from functools import cache

import pandas as pd

from torsionmix._errors import InputError
from torsionmix._io.model_files import read_document
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.observations import rows_by_polymer
from torsionmix.conformation.outliers import OUTLIER_PERCENTILE, add_scores
from torsionmix.conformation.serialization import pretrained_path

#: The names that ``pretrained`` knows. Each polymer's own name gives its default model.
PRETRAINED_NAMES = ("protein", "coil", "rna", "dna")
#: The polymers that decoys of a structure move unless they are given a model. DNA is not one.
PRETRAINED = ("protein", "rna")


def pretrained(polymer: str) -> ConformationModel:
    """Return a model that was trained on crystal structures.

    Parameters
    ----------
    polymer : {"protein", "coil", "rna", "dna"}
        "coil" is a protein model of the residues outside helices, turns and sheets, for disordered
        chains. "dna" rests on only 3,271 residues, most of them bound to proteins.

    Returns
    -------
    ConformationModel

    Examples
    --------
    >>> pretrained("rna").angle_names_
    ('alpha', 'beta', 'gamma', 'delta', 'epsilon', 'zeta', 'chi')
    """
    name = polymer.strip().lower() if isinstance(polymer, str) else None
    if name not in PRETRAINED_NAMES:
        raise InputError(
            f"there is no pretrained model for {polymer!r}; "
            "choose 'protein', 'coil', 'rna' or 'dna'"
        )
    # The copy shares the parameters, but fitting it again leaves the next caller's model alone.
    return copy(_load(name))


def validate(table: pd.DataFrame, *, threshold: float = OUTLIER_PERCENTILE) -> pd.DataFrame:
    """Find the residues whose angles are unusual, each by the pretrained model of its polymer.

    Parameters
    ----------
    table : DataFrame
        An angle table, in radians. It may mix proteins, RNA and DNA.
    threshold : float, default 0.5
        The percentile below which a residue is an outlier.

    Returns
    -------
    DataFrame
        The table, and then the columns that `ConformationModel.validate` describes.

    See Also
    --------
    summarize_scores : One row for each structure and model.
    """
    groups = rows_by_polymer(table)
    judges = [(_load(polymer.name)._percentiles, rows) for polymer, rows in groups.items()]
    return add_scores(table, judges, threshold)


@cache
def _load(name: str) -> ConformationModel:
    body = read_document(pretrained_path(name)).body
    return ConformationModel._from_document(body, is_trusted=True)
