"""Turn paths, folders, patterns and lists into named structures."""

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from torsionmix._errors import InputError
from torsionmix._io.input_files import format_suffix, stem
from torsionmix._io.overwrite_guard import note_input
from torsionmix._types import PathLike
from torsionmix._wording import counted, first_few
from torsionmix.structure.reading.biopython_entities import (
    ResidueList,
    entity_name,
    is_entity,
    is_residue,
)

logger = logging.getLogger(__name__)

# Biological assemblies are .pdb1, .pdb2 and so on.
_STRUCTURE_SUFFIX = re.compile(r"\.(pdb\d*|ent|cif|mmcif|pdbx|bcif)")


@dataclass(frozen=True)
class Source:
    """One structure to read.

    Attributes
    ----------
    origin : Path, Bio.PDB entity or InputError
        A path is absolute, as another process may have another working folder. An error stands
        for a folder or pattern that gave no file, which a batch skips as it does a bad file.
    name : str
        Its value in the ``structure`` column.
    label : str
        What messages call it.
    """

    origin: Any
    name: str
    label: str

    def __str__(self) -> str:
        return self.label


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the source's name in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def has_structure_suffix(path: PathLike) -> bool:
    """Whether the name ends as that of a PDB, mmCIF or BinaryCIF file, compressed or not."""
    return _STRUCTURE_SUFFIX.fullmatch(format_suffix(path)) is not None


def find_sources(source: Any) -> list[Source]:
    """List the structures in ``source``, in the order given; a folder's are sorted by path."""
    origins = list(_expand(source))
    if not origins:
        raise InputError("no structure was given; give a file, a folder or a pattern")
    paths = {origin for origin in origins if isinstance(origin, Path)}
    # Here, as other processes or libraries may be the ones to open them.
    for path in paths:
        note_input(path)
    names = name_files(paths)

    def describe(origin: Any) -> Source:
        if isinstance(origin, Path):
            return Source(origin.absolute(), names[origin], str(origin))
        name = "" if isinstance(origin, InputError) else entity_name(origin)
        return Source(origin, name, name)

    return list(map(describe, origins))


def require_files(sources: Iterable[Source]) -> None:
    """Refuse all but files, where nothing may be skipped."""
    for item in sources:
        if isinstance(item.origin, InputError):
            raise item.origin
        if not isinstance(item.origin, Path):
            raise InputError(f"{item}: a simulation is read from files; give their paths")


def _expand(source: Any) -> Iterator[Any]:
    if is_entity(source):
        yield source
    elif hasattr(source, "to_biopython"):
        yield source.to_biopython()
    elif isinstance(source, str | os.PathLike):
        try:
            yield from _expand_path(os.fspath(source))
        except InputError as error:
            yield error
    elif isinstance(source, Iterable) and not any(
        hasattr(source, mark) for mark in ("read", "columns", "decode")
    ):
        # Residues, such as those of a Polypeptide, have their angles only together.
        for are_residues, items in groupby(source, is_residue):
            if are_residues:
                yield from ResidueList.split(items)
            else:
                for item in items:
                    yield from _expand(item)
    else:
        raise InputError(
            f"cannot read a structure from a value of type {type(source).__name__}; "
            "give a path, a folder, a pattern, a Bio.PDB entity or a list of them"
        )


def _expand_path(text: str) -> list[Path]:
    if not text or "\n" in text:
        raise InputError(f"{text[:40]!r} is not a path; give the name of a structure file")
    path = Path(text).expanduser()
    if os.path.isdir(path):
        return _structures_among(list(_walk(path)), text)
    if os.path.exists(path) or not re.search(r"[*?[]", text):
        return [path]
    matches = [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]
    files = [file for match in matches for file in (_walk(match) if match.is_dir() else [match])]
    if not files:
        raise InputError(f"{text}: no file matches this pattern; check the path")
    # A pattern that matches no usual suffix, such as "decoy.*", is taken at its word.
    files = list(dict.fromkeys(files))
    return _structures_among(files, text) if any(map(has_structure_suffix, files)) else files


def _walk(folder: Path) -> Iterator[Path]:
    """Every file below a folder, but for hidden ones such as macOS's "._1ubq.pdb"."""
    try:
        children = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be listed ({error.strerror}); check its permissions"
        ) from None
    for child in children:
        if child.name.startswith("."):
            continue
        if not child.is_dir():
            yield child
        elif not (child.is_symlink() and folder.resolve().is_relative_to(child.resolve())):
            yield from _walk(child)


def _structures_among(files: list[Path], place: str) -> list[Path]:
    structures = [file for file in files if has_structure_suffix(file)]
    if not structures:
        raise InputError(
            f"{place}: no structure file (.pdb, .ent, .cif or .bcif) is here; "
            "give files with other names one by one"
        )
    if others := [file.name for file in files if not has_structure_suffix(file)]:
        shown = first_few(others, 3)
        count = counted(len(others), "file")
        logger.info("%s: passed over %s with no structure's suffix: %s", place, count, shown)
    return structures


def name_files(paths: set[Path]) -> dict[Path, str]:
    """Name files by their stems, or where stems are alike, by what tells their paths apart."""
    alike = defaultdict(list)
    for path in paths:
        alike[stem(path)].append(path)
    names = {}
    for name, group in alike.items():
        if len(group) == 1:
            names[group[0]] = name
            continue
        full = [Path(os.path.abspath(path)) for path in group]
        root = os.path.commonpath([path.parent for path in full])
        long = [path.relative_to(root) for path in full]
        short = [path.with_name(name) for path in long]
        chosen = short if len(set(short)) == len(set(long)) else long
        names |= {path: label.as_posix() for path, label in zip(group, chosen, strict=True)}
    return names
