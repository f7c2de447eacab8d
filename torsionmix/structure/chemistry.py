"""What is known of a molecule beyond the labels of its atoms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torsionmix._types import FloatArray, IntArray

# What the readers and the writers of files must agree on.
#: The items of ``_cell`` that give its shape.
CELL_ITEMS = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
#: The items of ``_pdbx_struct_oper_list`` that give [R | t], row by row.
OPERATOR_ITEMS = tuple(
    item for i in "123" for item in (*(f"matrix[{i}][{j}]" for j in "123"), f"vector[{i}]")
)
#: Says that CRYST1 is there only for the programs that need the record.
NO_CRYSTAL_REMARK = "REMARK 285 NO LATTICE: THE CELL IS ONLY A BOX THAT HOLDS THE MOLECULE."


class UnitCell(NamedTuple):
    """A crystal's cell, or a simulation's box."""

    lengths: tuple[float, float, float]  #: a, b and c, in Å
    angles: tuple[float, float, float] = (90.0, 90.0, 90.0)  #: α, β and γ, in degrees
    space_group: str = ""  #: the Hermann–Mauguin symbol, if it is known
    z: int | None = None  #: the number of chains in the cell


class AssemblyPart(NamedTuple):
    """Chains, and the (n, 3, 4) operators [R | t] that each put a copy of them at R x + t."""

    chains: tuple[str, ...]
    operators: FloatArray


class BiologicalAssembly(NamedTuple):
    """One of the complexes that an entry says its chains form."""

    id: str
    parts: tuple[AssemblyPart, ...]
    details: str = ""  #: who defined it, in mmCIF's words, such as "author_defined_assembly"

    @property
    def chains(self) -> set[str]:
        return {chain for part in self.parts for chain in part.chains}


@dataclass(frozen=True, eq=False)
class Chemistry:
    """The facts that files carry beside coordinates. Whatever is not given is derived.

    Attributes
    ----------
    atom_names : tuple of str
        The atoms that ``bonds`` and ``starts`` count. If an ensemble's atoms are later replaced by
        others, those two are not used.
    bonds : ndarray of shape (n_bonds, 2), optional
        The covalent bonds; those within a standard residue may be left out. By default they are
        measured.
    starts : tuple of int
        The first atom of each polymer that is known to be separate from the one before it, as
        after a TER record.
    sequences : mapping from chain id to residue names
        Full sequences, with the residues that have no atoms.
    parents : mapping from residue name to residue name
        The standard residue that each modified one derives from.
    cell : UnitCell, optional
    assemblies : tuple of BiologicalAssembly
    """

    atom_names: tuple[str, ...] = ()
    bonds: IntArray | None = None
    starts: tuple[int, ...] = ()
    sequences: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    parents: Mapping[str, str] = field(default_factory=dict)
    # Older pickles lack these two, and so take the class's defaults.
    cell: UnitCell | None = None
    assemblies: tuple[BiologicalAssembly, ...] = ()

    def for_atoms(self, names: list[str]) -> "Chemistry":
        """The part that holds for atoms of these names."""
        if tuple(names) == self.atom_names:
            return self
        return replace(self, atom_names=(), bonds=None, starts=())

    def for_chains(self, new_ids: Mapping[str, Sequence[str]]) -> "Chemistry":
        """Put the ids that each chain now has in the assemblies. A chain without any is gone."""
        assemblies = []
        for assembly in self.assemblies:
            renamed = (
                AssemblyPart(
                    tuple(new for old in chains for new in new_ids.get(old, ())), operators
                )
                for chains, operators in assembly.parts
            )
            if kept := tuple(part for part in renamed if part.chains):
                assemblies.append(assembly._replace(parts=kept))
        return replace(self, assemblies=tuple(assemblies))
