"""Protein and nucleic acid sequences, from one-letter text or FASTA."""

import logging
import os
import re
from dataclasses import dataclass
from typing import Any

from torsionmix._errors import InputError, warn
from torsionmix._io.input_files import format_suffix, read_text
from torsionmix._types import PathLike
from torsionmix._wording import counted, first_few
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.residues import RESIDUES

FASTA_SUFFIXES = (".fasta", ".fa", ".faa", ".fna", ".fas", ".fsa", ".fst", ".ffn", ".frn", ".seq")

_TITLES = {"protein": "protein", "rna": "RNA", "dna": "DNA"}
_ALPHABETS = {
    polymer: {r.letter: r.name for r in RESIDUES.values() if r.polymer == polymer}
    for polymer in _TITLES
}
_BASES = frozenset("ACGTUN")
_ENDS = re.compile(r"^5['′’]-?|-?3['′’]$")
_INVISIBLE = re.compile(r"[\s\x00\u200b\ufeff]+")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sequence:
    """The standard residues of one chain.

    Attributes
    ----------
    name : str
        The first word of the FASTA header, or "sequence".
    polymer : {"protein", "rna", "dna"}
    residues : tuple of str
        wwPDB residue names, such as "ALA", "G" or "DT".
    """

    name: str
    polymer: str
    residues: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.residues)

    def __str__(self) -> str:
        return "".join(RESIDUES[name].letter for name in self.residues)


def is_fasta_file(path: PathLike) -> bool:
    """Whether the name, less any compression suffix, is that of a sequence file."""
    return format_suffix(path) in FASTA_SUFFIXES


def parse_sequence(source: Any, polymer: str | None = None) -> Sequence:
    """Read one sequence.

    Parameters
    ----------
    source : str, path, list of str, Sequence, Bio.Seq.Seq or Bio.SeqRecord.SeqRecord
        One-letter text in either case, with any spaces and line breaks; FASTA text or a FASTA
        file with one record; or a list of residue names.
    polymer : {"protein", "rna", "dna"}, optional
        Needed where the letters fit both a protein and a nucleic acid.

    Raises
    ------
    InputError
        For an unknown letter, or a polymer that is unclear or is not the one asked for.

    Examples
    --------
    >>> parse_sequence("mq if").residues
    ('MET', 'GLN', 'ILE', 'PHE')
    >>> parse_sequence("ACGU").polymer
    'rna'
    """
    polymer = check_polymer(polymer)
    if isinstance(source, Sequence):
        return _from_names(source.name, source.residues, polymer)
    if names_file(source):
        if is_structure_file(source):
            raise InputError(f"{source}: this is a structure; give one-letter text or a FASTA file")
        where, records = str(source), read_fasta(source, polymer)
    elif isinstance(source, str) or hasattr(source, "seq") or hasattr(source, "translate"):
        where = "sequence"
        if isinstance(source, str) and os.path.isfile(source):
            warn(f"{source}: read as the letters of a sequence; for the file, write ./{source}")
        records = parse_fasta(str(getattr(source, "seq", source)), None, polymer)
    else:
        return _from_items(source, polymer)
    return only_record(records, where)


def only_record(records: list[Sequence], where: str) -> Sequence:
    """The one sequence of a file, or an error that names the several."""
    if len(records) > 1:
        names = first_few([record.name for record in records], 3)
        raise InputError(
            f"{where}: holds {len(records)} records ({names}), "
            "but one sequence is needed; keep only the one you want"
        )
    return records[0]


def read_fasta(path: PathLike, polymer: str | None = None) -> list[Sequence]:
    """Read every record of a FASTA file; a file of bare letters is one record.

    See `parse_sequence` for ``polymer`` and the errors.
    """
    return parse_fasta(read_text(path), str(path), check_polymer(polymer))


def check_polymer(polymer: str | None) -> str | None:
    """Return "protein", "rna" or "dna" for any letter case, or None for None."""
    if polymer is not None and str(polymer).lower() not in _TITLES:
        raise InputError(f"polymer must be 'protein', 'rna' or 'dna', not {polymer!r}")
    return polymer and polymer.lower()


def names_file(source: Any) -> bool:
    """Whether ``source`` names a file. Letters alone are a sequence, whatever files exist."""
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    if source.isalpha() or "\n" in source or source.lstrip().startswith(">"):
        return False
    has_suffix = re.search(r"\.(txt|pdb|cif|csv|gz)$", source, re.IGNORECASE) is not None
    return os.path.exists(source) or os.sep in source or has_suffix or is_fasta_file(source)


def parse_fasta(text: str, path: str | None, polymer: str | None) -> list[Sequence]:
    """Read every record of FASTA text; messages name the ``path`` that it came from."""
    # Each record is its name, the line of its header and its lines of letters.
    records: list[tuple[str, int | None, list[str]]] = []
    for number, line in enumerate(map(str.strip, re.split(r"\r\n?|\n", text)), start=1):
        line = line.lstrip("\ufeff")
        if line.startswith(">"):
            records.append(([*line[1:].split(), "sequence"][0], number, []))
        elif _INVISIBLE.sub("", line) and not line.startswith((";", "#")):
            if not records:
                records.append(("sequence", None, []))
            records[-1][2].append(line)
    if not records:
        raise InputError(f"{path or 'sequence'}: is empty; give one-letter codes, such as MQIFVK")
    if len(records) > 1 and records[0][1] is None:
        raise InputError(
            f"{path or 'sequence'}: there is text before the first header, on line "
            f"{records[1][1]}; remove it, or give it a '>name' line of its own"
        )
    sequences = []
    for name, header, lines in records:
        where = (path or "sequence") + (f", record {name!r} (line {header})" if header else "")
        sequences.append(_from_text(name, " ".join(lines), polymer, where))
    return sequences


def _from_items(source: Any, polymer: str | None) -> Sequence:
    try:
        items = [str(item).strip().upper() for item in source]
    except TypeError:
        raise InputError(
            f"a sequence is one-letter text or a FASTA file, not {type(source).__name__}"
        ) from None
    if all(len(item) == 1 for item in items):
        return _from_text("sequence", "".join(items), polymer, "sequence")
    return _from_names("sequence", tuple(items), polymer)


def _from_names(name: str, residues: tuple[str, ...], polymer: str | None) -> Sequence:
    for position, residue in enumerate(residues, start=1):
        if residue not in RESIDUES:
            raise InputError(
                f"{name}: unknown residue {residue!r} at position {position}; "
                "use a standard name, such as ALA or G"
            )
        found = RESIDUES[residue].polymer
        polymer = polymer or found
        if found != polymer:
            raise InputError(
                f"{name}: {residue} at position {position} belongs to {_TITLES[found]}, but "
                f"{_TITLES[polymer]} is expected; use a sequence and a model of one polymer"
            )
    return Sequence(name, polymer or "protein", residues)


def _from_text(name: str, text: str, polymer: str | None, where: str) -> Sequence:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", " ", text)  # as in AlaGly
    words = tuple(re.split(r"[\s,-]+", spaced.upper()))
    if len(words) > 1 and set(words) <= set(_ALPHABETS["protein"].values()):
        # "ALA GLY" is valid one-letter text too, so the choice is made known.
        warn(
            f"{where}: read as {len(words)} three-letter residue names; "
            "if these are one-letter codes, write them as one word in capitals"
        )
        return _from_names(name, words, polymer)
    # A translated gene ends with an asterisk for its stop codon.
    compact = _ENDS.sub("", _INVISIBLE.sub("", text)).removesuffix("*")
    letters = "".join(letter.upper() if letter.isascii() else letter for letter in compact)
    if not letters:
        raise InputError(f"{where}: has no residues; give one-letter codes, such as MQIFVK")
    taken = polymer or _infer_polymer(letters, where)
    _check_letters(letters, taken, where)
    if polymer == "protein" and _resembles_bases(letters):
        warn(
            f"{where}: read as protein, though its letters look like those of a nucleic acid; "
            "for RNA, use an RNA model or RNA's angles"
        )
    _log.info("%s: %s of %s", where, counted(len(letters), "residue"), _TITLES[taken])
    return Sequence(name, taken, tuple(_ALPHABETS[taken][letter] for letter in letters))


def _infer_polymer(letters: str, where: str) -> str:
    """No standard amino acid is written U, so bases with a U among them can only be RNA."""
    if "U" in letters and _share_of_bases(letters) >= 0.75:
        return "rna"
    if not (set(letters) <= _BASES or _resembles_bases(letters)):
        return "protein"
    if "T" in letters:
        raise InputError(
            f"{where}: could be protein or DNA; pass polymer= (--polymer) to say which. "
            "For RNA, write U in place of T"
        )
    raise InputError(
        f"{where}: could be protein or RNA; pass polymer= (--polymer) as 'protein' or 'rna'"
    )


def _share_of_bases(letters: str) -> float:
    return sum(letter in _BASES for letter in letters) / len(letters)


def _resembles_bases(letters: str) -> bool:
    """Whether a nucleic acid is the likelier reading, which it is not for polyalanine."""
    bases = set(letters) & set("ACGTU")
    is_varied = len(bases) >= 3 or bases in ({"C", "G"}, {"A", "T"}, {"A", "U"})
    return is_varied and len(letters) >= 4 and _share_of_bases(letters) >= 0.9


def _check_letters(letters: str, polymer: str, where: str) -> None:
    alphabet = _ALPHABETS[polymer]
    unknown = [index for index, letter in enumerate(letters) if letter not in alphabet]
    if not unknown:
        return
    remedy = f"use only {''.join(sorted(alphabet))}"
    for other in ("rna", "dna", "protein"):
        # One stray letter among bases is a slip, not a sign of a protein.
        is_likely = other != "protein" or _share_of_bases(letters) < 0.75
        if is_likely and set(letters) <= set(_ALPHABETS[other]):
            remedy = (
                f"this looks like {_TITLES[other]}, so choose a model, angles or a polymer "
                f"of that kind; for {_TITLES[polymer]}, {remedy}"
            )
            break
    more = f" (and {len(unknown) - 1} more)" if len(unknown) > 1 else ""
    raise InputError(
        f"{where}: unknown letter {letters[unknown[0]]!r} at position {unknown[0] + 1}{more} "
        f"for {_TITLES[polymer]}; {remedy}"
    )
