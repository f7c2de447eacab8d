"""What every format is parsed into: models of atoms, as arrays."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torsionmix._errors import InputError
from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.structure.reading.chain_sequences import ChainSequence
from torsionmix.structure.reading.entry_records import EntryRecords

#: The most atoms in one model. A ribosome has about 250,000.
MAX_MODEL_ATOMS = 5_000_000


@dataclass(frozen=True)
class Atoms:
    """The atoms of one model in file order. Blank text is "" and a missing number is NaN.

    The last three arrays are read only with all the atoms, and only where the format has them:
    how many TER records come before each atom, its ``label_seq_id`` or 0, and its formal charge.
    """

    chain: NDArray[np.str_]
    segid: NDArray[np.str_]
    resseq: IntArray
    icode: NDArray[np.str_]
    resname: NDArray[np.str_]
    hetero: BoolArray
    name: NDArray[np.str_]
    altloc: NDArray[np.str_]
    element: NDArray[np.str_]
    occupancy: FloatArray
    bfactor: FloatArray
    coords: FloatArray
    n_ters: IntArray | None = None
    seq_id: IntArray | None = None
    charge: IntArray | None = None

    def __len__(self) -> int:
        return len(self.name)

    def __getitem__(self, index: IntArray | BoolArray) -> "Atoms":
        return Atoms(**{name: values[index] for name, values in self._arrays().items()})

    @classmethod
    def join(cls, parts: list["Atoms"]) -> "Atoms":
        """Put the parts end to end."""
        names = parts[0]._arrays()
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})

    def _arrays(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def label(self, atom: int) -> str:
        """Name an atom's residue for a message, as in "LYS A48"."""
        return f"{self.resname[atom]} {self.chain[atom]}{self.resseq[atom]}{self.icode[atom]}"


@dataclass(frozen=True)
class Entry:
    """One parsed structure.

    Attributes
    ----------
    models : mapping from model number to Atoms
        In file order. A format may put off parsing a model until it is asked for.
    resolution : float or None
        In Å, if the file states one.
    parents : dict
        The standard residue that the file declares for each modified residue's name.
    notes : list of str
        What had to be assumed while parsing, for the user.
    sequences : dict
        The `ChainSequence` that the file states for each chain id; read only with all the atoms.
    records : EntryRecords
        The cell, links and assemblies; likewise.
    """

    models: Mapping[int, Atoms]
    resolution: float | None = None
    parents: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sequences: dict[str, ChainSequence] = field(default_factory=dict)
    records: EntryRecords = field(default_factory=EntryRecords)


def check_model_size(n_atoms: int) -> None:
    """Refuse a model past the limit."""
    if n_atoms > MAX_MODEL_ATOMS:
        raise InputError(
            f"a model holds {n_atoms:,} atoms, over the limit of {MAX_MODEL_ATOMS:,}; "
            "remove the solvent or split it by chain"
        )


def distinct_numbers(stated: Iterable[int | None]) -> Iterator[int]:
    """Number models as the file does; one with no number, or a used one, follows the highest."""
    used: set[int] = set()
    highest = 0
    for number in stated:
        if number is None or number in used:
            number = highest + 1
        used.add(number)
        highest = max(highest, number)
        yield number


def formal_charges(texts: list[str]) -> IntArray:
    """Read charges as mmCIF and PDB files spell them. Any other text is no charge.

    >>> formal_charges(["-1", "2", "2+", "1-", "", "17"]).tolist()
    [-1, 2, 2, -1, 0, 0]
    """
    charges = {}
    for text in set(texts):
        match = re.fullmatch(r"[+-]?([0-9])|([0-9])[+-]", text.strip())
        size = int(match[1] or match[2]) if match else 0
        charges[text] = -size if "-" in text else size
    return np.array([charges[text] for text in texts], dtype=np.int64)


def widen(values: ArrayLike) -> FloatArray:
    """Convert to float64, restoring the three decimals that a float32 stood for.

    Biopython parses PDB coordinates to float32. This makes every format give the same angles.
    """
    narrow = np.asarray(values)
    wide = narrow.astype(float)
    if narrow.dtype != np.float32:
        return wide
    rounded = wide.round(3)
    return np.where(rounded.astype(np.float32) == narrow, rounded, wide)
