"""The conformation models that ship with the package."""

from copy import copy
from functools import cache

from torsionmix._errors import InputError
from torsionmix.conformation.document import pretrained_path
from torsionmix.conformation.model import ConformationModel
from torsionmix.mixture.model_file import read_document

PRETRAINED = ("protein", "rna")


def pretrained(polymer: str) -> ConformationModel:
    """Return the model of a polymer that was trained on crystal structures.

    Parameters
    ----------
    polymer : {"protein", "rna"}

    Examples
    --------
    >>> pretrained("rna").angle_names_
    ('alpha', 'beta', 'gamma', 'delta', 'epsilon', 'zeta', 'chi')
    """
    name = polymer.strip().lower() if isinstance(polymer, str) else None
    if name == "dna":
        raise InputError(
            "there is no pretrained model for DNA; train one on DNA structures with "
            "ConformationModel().fit (torsionmix train), and pass it as model= (--model)"
        )
    if name not in PRETRAINED:
        raise InputError(f"there is no pretrained model for {polymer!r}; choose 'protein' or 'rna'")
    # The copy shares the parameters, but fitting it again leaves the next caller's model alone.
    return copy(_load(name))


@cache
def _load(polymer: str) -> ConformationModel:
    return ConformationModel._from_document(read_document(pretrained_path(polymer)).body)
