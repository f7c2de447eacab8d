"""The PDBx/mmCIF format, which has no limit on sizes or labels."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.structure.chemistry import CELL_ITEMS, OPERATOR_ITEMS, UnitCell
from torsionmix.structure.residue_names import (
    D_AMINO_ACIDS,
    WATERS,
    identify_atom,
    standard_residue,
)
from torsionmix.structure.residues import RESIDUES, bond_type
from torsionmix.structure.writing.contents import Contents
from torsionmix.structure.writing.fixed_width import (
    Characters,
    as_characters,
    blocks,
    right_aligned,
    thousandths,
)
from torsionmix.structure.writing.polymer_chains import PolymerChain, chain_ids, unused_ids
from torsionmix.structure.writing.residue_list import (
    C_CAPS,
    N_CAPS,
    ListedResidue,
    parent_of,
    polymer_of,
)

# In the wwPDB's order, which some readers take for granted.
_ITEMS = (
    "group_PDB id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id "
    "label_entity_id label_seq_id pdbx_PDB_ins_code Cartn_x Cartn_y Cartn_z occupancy "
    "B_iso_or_equiv pdbx_formal_charge auth_seq_id auth_comp_id auth_asym_id auth_atom_id "
    "pdbx_PDB_model_num"
)


class MmcifFormat:
    """Spells any coordinates of one list of atoms."""

    def __init__(self, contents: Contents) -> None:
        self._header = header = MmcifHeader(contents)

        def column(field: str, spell: Callable[[Any], str]) -> Characters:
            return _aligned(list(map(attrgetter(field), contents.records)), spell)

        name, resname = column("name", quoted), column("resname", quoted)
        labels = [
            _aligned(values, str)[contents.residue_index]
            for values in zip(*header.residue_labels(), strict=True)
        ]
        element, icode = (column(f, lambda text: quoted(text, "?")) for f in ("element", "icode"))
        no_altloc = _aligned(["."] * len(name), str)
        charge = column("charge", lambda value: str(value or "?"))
        quality = [column(field, "{:.2f}".format) for field in ("occupancy", "bfactor")]
        chain = column("chain", lambda text: quoted(header.author_id(text)))
        self._group = column("hetero", lambda hetero: "HETATM" if hetero else "ATOM")
        self._before = np.hstack([element, name, no_altloc, resname, *labels, icode])
        self._after = np.hstack([*quality, charge, column("resseq", str), resname, chain, name])

    def chunks(self, coords: FloatArray) -> Iterator[tuple[bytes, int]]:
        """The file for coordinates of shape (m, n, 3), in pieces, each with its count of models."""
        items = "".join(f"_atom_site.{item}\n" for item in _ITEMS.split())
        yield f"{self._header.text(coords[0])}loop_\n{items}".encode(), 0
        m, n, _ = coords.shape
        width = 1 + max(len(f"{extreme:.3f}") for extreme in (coords.min(), coords.max()))
        space, newline = np.frombuffer(b" \n", dtype=np.uint8).reshape(2, 1)
        for start, block in blocks(coords):
            models = np.arange(start, start + len(block))[:, None]
            parts = (
                self._group,
                right_aligned(models * n + np.arange(1, n + 1), len(str(m * n))),
                space,
                self._before,
                right_aligned(thousandths(block), width, decimals=3).reshape(len(block), n, -1),
                space,
                self._after,
                right_aligned(models + 1, len(str(m))),
                newline,
            )
            spread = [np.broadcast_to(part, (len(block), n, part.shape[-1])) for part in parts]
            yield np.concatenate(spread, axis=-1).tobytes(), len(block)
        yield b"#\n", 0


def _aligned(values: Sequence[Any], spell: Callable[[Any], str]) -> Characters:
    """One column of fields, each ended by a space. Every distinct value is spelled once."""
    codes = {value: code for code, value in enumerate(dict.fromkeys(values))}
    spelled = as_characters([f"{spell(value)} " for value in codes])[:, :-1]
    return spelled[list(map(codes.__getitem__, values))]


# The categories that come before the atoms, as the PDBx dictionary links them.


_TITLE = """data_torsionmix
#
_entry.id torsionmix
#
_audit_conform.dict_name mmcif_pdbx.dic
_audit_conform.dict_version 5.362
#
_exptl.entry_id torsionmix
_exptl.method 'THEORETICAL MODEL'
#
"""
_POLYMER_TYPES = {
    "protein": "polypeptide(L)",
    "rna": "polyribonucleotide",
    "dna": "polydeoxyribonucleotide",
}
_HYBRID = "polydeoxyribonucleotide/polyribonucleotide hybrid"
_COMPONENT_TYPES = {"protein": "L-peptide linking", "rna": "RNA linking", "dna": "DNA linking"}
_BOND_ITEMS = "comp_id atom_id_1 atom_id_2 value_order pdbx_aromatic_flag"
_PARTNER_ITEMS = (
    "ptnr{0}_label_asym_id ptnr{0}_label_comp_id ptnr{0}_label_seq_id ptnr{0}_label_atom_id "
    "pdbx_ptnr{0}_label_alt_id pdbx_ptnr{0}_PDB_ins_code ptnr{0}_auth_asym_id ptnr{0}_auth_comp_id "
    "ptnr{0}_auth_seq_id ptnr{0}_symmetry"
)


@dataclass
class _Unit:
    """What has one label_asym_id: a polymer, a ligand, or the water of one chain.

    The pieces of a broken chain share its ``sequence``, and each begins at its ``offset`` there.
    """

    residues: list[ListedResidue]
    polymer: PolymerChain | None = None
    sequence: tuple[str, ...] = ()
    offset: int = 0
    id: str = ""
    entity: int = 0


@dataclass
class _Entity:
    """One kind of molecule, and its copies."""

    id: int
    type: str
    units: list[_Unit] = field(default_factory=list)


class MmcifHeader:
    """Numbers the molecules and entities of an ensemble, and spells the categories about them."""

    def __init__(self, contents: Contents) -> None:
        self._contents, self._parents = contents, contents.chemistry.parents
        self._units = _find_units(contents)
        self._entities = _find_entities(self._units)
        self._blank_id = _id_for_blank(contents, self._units)
        self._name_units()
        #: The label_asym_id, label_entity_id and label_seq_id of each residue, by its first atom.
        self._labels: dict[int, tuple[str, str, str]] = {}
        for unit in self._units:
            for i, residue in enumerate(unit.residues):
                position = str(unit.offset + unit.polymer.positions[i] + 1) if unit.polymer else "."
                self._labels[residue.start] = unit.id, str(unit.entity), position
        parts = self._entity_tables(), self._components(), self._schemes(), self._modified()
        cell = _cell_tables(contents.chemistry.cell)
        self._constant = _TITLE + cell + "".join(parts) + self._assemblies()

    def residue_labels(self) -> list[tuple[str, str, str]]:
        """Each residue's label_asym_id, label_entity_id and label_seq_id."""
        return [self._labels[residue.start] for residue in self._contents.residues]

    def author_id(self, chain: str) -> str:
        """The auth_asym_id of a chain."""
        return chain or self._blank_id

    def text(self, model: FloatArray) -> str:
        """The header, with the lengths that the links have in one model."""
        links, numbers, rows = self._contents.links, Counter[str](), []
        for link, length in zip(links, self._contents.link_lengths(model), strict=True):
            numbers[link.kind] += 1
            partners = *self._partner(link.first), *self._partner(link.second)
            rows.append((f"{link.kind}{numbers[link.kind]}", link.kind, *partners, f"{length:.3f}"))
        items = f"{_PARTNER_ITEMS.format(1)} {_PARTNER_ITEMS.format(2)}"
        return (
            self._constant
            + category("struct_conn", f"id conn_type_id {items} pdbx_dist_value", rows)
            + category("struct_conn_type", "id", [(kind,) for kind in numbers])
        )

    def _name_units(self) -> None:
        """Label a chain's first molecule with the chain's own id.

        OpenMM looks up links by label_asym_id among atoms that it has filed by auth_asym_id.
        """
        own: dict[str, _Unit] = {}
        for unit in sorted(self._units, key=lambda unit: unit.polymer is None):
            own.setdefault(self.author_id(unit.residues[0].chain), unit)
        for chain, unit in own.items():
            unit.id = chain if chain.isascii() and chain.isalnum() else ""
        free = (name for name in chain_ids() if name not in own)
        for unit in self._units:
            unit.id = unit.id or next(free)

    def _author(self, residue: ListedResidue) -> tuple[str, str, int]:
        return quoted(self.author_id(residue.chain)), quoted(residue.name), residue.resseq

    def _partner(self, atom: int) -> tuple[object, ...]:
        residue = self._contents.residues[self._contents.residue_index[atom]]
        unit, _, position = self._labels[residue.start]
        name, icode = quoted(self._contents.records[atom].name), quoted(residue.icode, "?")
        author = self._author(residue)
        return unit, quoted(residue.name), position, name, "?", icode, *author, "1_555"

    def _entity_tables(self) -> str:
        entities, polymers, monomers, others = [], [], [], []
        for entity in self._entities:
            first, n_copies = entity.units[0], sum(unit.offset == 0 for unit in entity.units)
            if first.polymer:
                polymers.append(self._polymer_row(entity))
                names = enumerate(first.sequence, start=1)
                monomers += [(entity.id, number, quoted(name), "n") for number, name in names]
            else:
                n_copies = sum(len(unit.residues) for unit in entity.units)
                others.append((entity.id, quoted(first.residues[0].name)))
            entities.append((entity.id, entity.type, n_copies))
        return (
            category("entity", "id type pdbx_number_of_molecules", entities)
            + category(
                "entity_poly",
                "entity_id type nstd_monomer pdbx_seq_one_letter_code "
                "pdbx_seq_one_letter_code_can pdbx_strand_id",
                polymers,
            )
            + category("entity_poly_seq", "entity_id num mon_id hetero", monomers)
            + category("pdbx_entity_nonpoly", "entity_id comp_id", others)
            + category("struct_asym", "id entity_id", [(u.id, u.entity) for u in self._units])
        )

    def _polymer_row(self, entity: _Entity) -> tuple[object, ...]:
        sequence, residues = entity.units[0].sequence, entity.units[0].residues
        kinds = Counter(residue.polymer for residue in residues)
        standard = {residue.polymer for residue in residues if residue.is_standard}
        kind = _HYBRID if standard == {"rna", "dna"} else _POLYMER_TYPES[kinds.most_common()[0][0]]
        letters, codes = {}, {}
        for name in set(sequence):
            parent = parent_of(name, self._parents)
            letters[name] = RESIDUES[parent].letter if parent else "X" if kinds["protein"] else "N"
            is_plain = name in RESIDUES and RESIDUES[name].polymer != "dna"
            codes[name] = letters[name] if is_plain else f"({name})"
        strands = dict.fromkeys(self.author_id(unit.residues[0].chain) for unit in entity.units)
        return (
            entity.id,
            quoted(kind),
            "no" if set(sequence) <= set(RESIDUES) else "yes",
            *(long_text("".join(map(own.__getitem__, sequence))) for own in (codes, letters)),
            quoted(",".join(strands)),
        )

    def _components(self) -> str:
        """Every residue name, atom name, bond within a residue and element that occurs."""
        kinds = {residue.name: "" for residue in self._contents.residues}
        for polymer in self._contents.polymers:
            usual = polymer.residues[0].polymer
            kinds |= {n: polymer_of(n, self._parents) or usual for n in set(polymer.sequence)}
            kinds |= {residue.name: residue.polymer for residue in polymer.residues}
        rows = [
            (quoted(name), quoted(_component_type(name, kinds[name])), _flag(name, kinds[name]))
            for name in sorted(kinds)
        ]
        records = self._contents.records
        elements = {(record.resname, record.name): record.element for record in records}
        atoms = [(*map(quoted, key), quoted(elements[key], "?")) for key in elements]
        symbols = sorted({record.element for record in records} - {""})
        return (
            category("chem_comp", "id type mon_nstd_flag", rows)
            + category("chem_comp_atom", "comp_id atom_id type_symbol", atoms)
            + category("chem_comp_bond", _BOND_ITEMS, _component_bonds(self._contents))
            + category("atom_type", "symbol", [(quoted(symbol),) for symbol in symbols])
        )

    def _schemes(self) -> str:
        """The tables that map the labels of residues to the author's numbers."""
        monomers: list[tuple[object, ...]] = []
        others: list[tuple[object, ...]] = []
        for unit in self._units:
            chain = quoted(self.author_id(unit.residues[0].chain))
            if unit.polymer:
                monomers += _polymer_scheme(unit, unit.polymer, chain)
                continue
            for i, residue in enumerate(unit.residues, start=1):
                name, number = quoted(residue.name), residue.resseq
                author = number, number, name, name, chain, quoted(residue.icode, ".")
                others.append((unit.id, unit.entity, name, i, *author))
        author_items = "pdb_seq_num auth_seq_num pdb_mon_id auth_mon_id pdb_strand_id pdb_ins_code"
        return category(
            "pdbx_poly_seq_scheme",
            f"asym_id entity_id seq_id mon_id ndb_seq_num {author_items} hetero",
            monomers,
        ) + category(
            "pdbx_nonpoly_scheme", f"asym_id entity_id mon_id ndb_seq_num {author_items}", others
        )

    def _modified(self) -> str:
        rows = []
        for number, residue in enumerate(self._contents.modified, start=1):
            unit, _, position = self._labels[residue.start]
            author = *self._author(residue), quoted(residue.icode, "?")
            rows.append((number, unit, quoted(residue.name), position, *author, residue.parent))
        items = (
            "id label_asym_id label_comp_id label_seq_id auth_asym_id auth_comp_id auth_seq_id "
            "PDB_ins_code parent_comp_id"
        )
        return category("pdbx_struct_mod_residue", items, rows)

    def _assemblies(self) -> str:
        """The biological assemblies, each part with all the molecules of its chains."""
        assemblies, parts = self._contents.chemistry.assemblies, []
        numbers: dict[str, int] = {}
        for name, own, _ in assemblies:
            for chains, operators in own:
                spelled = (" ".join(f"{x:.10f}" for x in each.ravel()) for each in operators)
                listed = [numbers.setdefault(text, len(numbers) + 1) for text in spelled]
                units = [unit.id for unit in self._units if unit.residues[0].chain in chains]
                lists = (quoted(",".join(map(str, values))) for values in (listed, units))
                parts.append((quoted(name), *lists))
        # gemmi passes over an assembly that lacks any of these items.
        items = "id details method_details oligomeric_details oligomeric_count"
        rows = [(quoted(a.id), quoted(a.details, "?"), "?", "?", "?") for a in assemblies]
        matrices = [(number, "?", text) for text, number in numbers.items()]
        return (
            category("pdbx_struct_assembly", items, rows)
            + category(
                "pdbx_struct_assembly_gen", "assembly_id oper_expression asym_id_list", parts
            )
            + category("pdbx_struct_oper_list", " ".join(["id type", *OPERATOR_ITEMS]), matrices)
        )


def _cell_tables(cell: UnitCell | None) -> str:
    """The cell and the space group, as single items, since some readers take no loop for them."""
    if cell is None:
        return ""
    values = zip(CELL_ITEMS, (*cell.lengths, *cell.angles), strict=True)
    lines = ["_cell.entry_id torsionmix", *(f"_cell.{name} {value:.3f}" for name, value in values)]
    lines += [f"_cell.Z_PDB {cell.z or '?'}", "#", "_symmetry.entry_id torsionmix"]
    lines += [f"_symmetry.space_group_name_H-M {quoted(cell.space_group, '?')}", "#", ""]
    return "\n".join(lines)


def _component_bonds(contents: Contents) -> list[tuple[str, ...]]:
    """The bonds within each kind of residue, which PyMOL takes from nowhere else.

    Their orders are known only for standard residues and caps. Where the residues of one name
    differ, as unnamed ligands may, a bond must be in most of those that have both its atoms.
    """
    records, index = contents.records, contents.residue_index
    bonds = np.unique(np.sort(contents.bonds[np.equal(*index[contents.bonds.T])]), axis=0)
    counts = Counter(
        (records[i].resname, *sorted((records[i].name, records[j].name))) for i, j in bonds.tolist()
    )
    copies: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for residue in contents.residues:
        copies[residue.name][tuple(r.name for r in records[residue.start : residue.stop])] += 1
    rows = []
    for (resname, *names), n_bonded in counts.items():
        having = [own for own in copies[resname] if set(names) <= set(own)]
        is_ambiguous = any(own.count(name) > 1 for own in having for name in names)
        if not is_ambiguous and 2 * n_bonded > sum(copies[resname][own] for own in having):
            order = _bond_order(resname, names, contents.chemistry.parents)
            rows.append((quoted(resname), *map(quoted, names), *order))
    return sorted(rows, key=lambda row: row[0])


def _bond_order(resname: str, names: list[str], modified: Mapping[str, str]) -> tuple[str, str]:
    # The only double bond in a cap is that of a main chain.
    kind = "GLY" if resname in N_CAPS + C_CAPS else standard_residue(resname)
    if not kind or resname in modified:
        return "?", "?"
    order, is_aromatic = bond_type(kind, *(identify_atom(resname, name, "")[0] for name in names))
    return "doub" if order == 2 else "sing", "Y" if is_aromatic else "N"


def _find_units(contents: Contents) -> list[_Unit]:
    units, offsets = [], Counter[str]()
    for polymer in contents.polymers:
        sequence = contents.sequences[polymer.id]
        units.append(_Unit(polymer.residues, polymer, sequence, offsets[polymer.id]))
        offsets[polymer.id] += len(polymer.sequence)
    others: dict[object, _Unit] = {}
    for residue in contents.residues:
        if not residue.polymer:
            key = (residue.chain, residue.name) if residue.name in WATERS else residue.start
            others.setdefault(key, _Unit([])).residues.append(residue)
    return sorted([*units, *others.values()], key=lambda unit: unit.residues[0].start)


def _find_entities(units: list[_Unit]) -> list[_Entity]:
    """Group the units by sequence or by name, and give each its entity's number."""
    entities: dict[object, _Entity] = {}
    for unit in units:
        name = unit.residues[0].name
        key = unit.sequence or name
        kind = "polymer" if unit.polymer else "water" if name in WATERS else "non-polymer"
        entity = entities.setdefault(key, _Entity(len(entities) + 1, kind))
        entity.units.append(unit)
        unit.entity = entity.id
    return list(entities.values())


def _id_for_blank(contents: Contents, units: list[_Unit]) -> str:
    """A blank chain id stays so, unless OpenMM would then lose the links: see ``_name_units``."""
    chains = {residue.chain for residue in contents.residues}
    atoms = [atom for link in contents.links for atom in (link.first, link.second)]
    linked = {contents.records[atom].chain for atom in atoms}
    return next(unused_ids(chains)) if "" in linked and len(units) == len(chains) else ""


def _polymer_scheme(unit: _Unit, polymer: PolymerChain, chain: str) -> list[tuple[object, ...]]:
    """A row for each residue of the sequence. One without atoms counts on from its neighbour."""
    present = dict(zip(polymer.positions, polymer.residues, strict=True))
    number = polymer.residues[0].resseq - polymer.positions[0] - 1
    rows: list[tuple[object, ...]] = []
    author: tuple[object, ...]
    for position, name in enumerate(map(quoted, polymer.sequence)):
        if residue := present.get(position):
            number = residue.resseq
            author = (number, name, name, chain, quoted(residue.icode, "."))
        else:
            number += 1
            author = ("?", "?", "?", chain, ".")
        seq_id = unit.offset + position + 1
        rows.append((unit.id, unit.entity, seq_id, name, seq_id, number, *author, "n"))
    return rows


def _component_type(name: str, polymer: str) -> str:
    if not polymer or name in N_CAPS + C_CAPS:
        return "non-polymer"
    if name in D_AMINO_ACIDS:
        return "D-peptide linking"
    return "peptide linking" if name == "GLY" else _COMPONENT_TYPES[polymer]


def _flag(name: str, polymer: str) -> str:
    """The mon_nstd_flag, which despite its name is "y" for a standard residue."""
    return "." if not polymer else "y" if name in RESIDUES else "n"


# Values and tables as CIF text.


_RESERVED = re.compile(r"(data|save|loop|global|stop)_", re.IGNORECASE)
_LINE_WIDTH = 80


@cache
def quoted(text: str, blank: str = '""') -> str:
    """Text as one value that no reader can take for anything else; ``blank`` if it is empty."""
    if not text:
        return blank
    if re.fullmatch(r"[A-Za-z0-9][\w*+-]*", text, re.ASCII) and not _RESERVED.match(text):
        return text
    return f"'{text}'" if '"' in text else f'"{text}"'


def long_text(text: str) -> str:
    """A sequence as one value, over several lines if it is too long for one."""
    if len(text) <= _LINE_WIDTH:
        return quoted(text)
    lines = re.findall(rf"(?:\([^()]*\)|[^;]){{1,{_LINE_WIDTH}}}", text)
    return "\n;" + "\n".join(lines) + "\n;\n"


def category(name: str, items: str, rows: Sequence[Sequence[object]]) -> str:
    """A table of values that are already quoted. One without rows is left out."""
    if not rows:
        return ""
    heading = "".join(f"_{name}.{item}\n" for item in items.split())
    body = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    body = body.replace(" \n", "\n").replace("\n\n", "\n").replace("\n ", "\n")
    return f"loop_\n{heading}{body}#\n"
