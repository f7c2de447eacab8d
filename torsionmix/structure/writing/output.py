"""Write models to one file or to a folder of files, so that no interruption leaves a broken one."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._io.output_files import (
    atomic_path,
    check_destination,
    open_compressed,
)
from torsionmix._io.partial_outputs import partial_output
from torsionmix._progress import Advance, track
from torsionmix._types import FloatArray, PathLike
from torsionmix._validation import PATH, check
from torsionmix._wording import counted
from torsionmix.structure.chemistry import Chemistry
from torsionmix.structure.writing import pdb
from torsionmix.structure.writing.contents import Contents, find_contents
from torsionmix.structure.writing.mmcif import MmcifFormat

_FORMATS = {"pdb": "pdb", "ent": "pdb", "cif": "cif", "mmcif": "cif", "pdbx": "cif"}
_MODEL_FILE = re.compile(r"model_\d+\.(pdb|cif)(\.gz)?")
_GZIP_LEVEL = 2  # higher levels save a fifth of the size for four times the time


@dataclass(frozen=True)
class Output:
    """Where and how models are to be written."""

    path: Path
    is_folder: bool
    format: str
    is_compressed: bool

    def file_names(self, n_models: int) -> list[str]:
        """The names of a folder's files, which sort in the order of the models."""
        digits = max(len(str(n_models)), 4)
        suffix = f"{self.format}.gz" if self.is_compressed else self.format
        return [f"model_{number:0{digits}d}.{suffix}" for number in range(1, n_models + 1)]

    def beyond_pdb(self, what: str) -> InputError:
        remedy = (
            "pass format='cif' (--format cif)"
            if self.is_folder
            else f"name the file {self.path.name.partition('.')[0]}.cif"
        )
        return InputError(f"{self.path}: the PDB format cannot hold {what}; use mmCIF: {remedy}")


def check_output(path: PathLike, n_models: int = 0, *, format: str | None = None) -> Output:
    """Raise now if ``n_models`` could not be written at ``path``, so that no long work is wasted.

    Leave ``n_models`` out if it is not known yet. The rest is as for :meth:`Ensemble.write`.
    """
    output = _interpret(path, format)
    if output.is_folder and os.fspath(path) != "-":
        _check_folder(output, n_models)
        return output
    check_destination(path)
    if output.format == "pdb" and n_models > pdb.MAX_MODELS:
        raise output.beyond_pdb(f"{n_models:,} models (at most {pdb.MAX_MODELS:,})")
    return output


def check_fits(
    atoms: pd.DataFrame, coords: FloatArray, output: Output, chemistry: Chemistry | None = None
) -> None:
    """Raise now if the format could not hold these atoms, at about these (m, n, 3) positions."""
    if output.format == "pdb":
        if excess := pdb.too_many_atoms(len(atoms)):
            raise output.beyond_pdb(excess)
        _check_pdb(find_contents(atoms, coords, chemistry), coords, output)


def write_models(
    atoms: pd.DataFrame, coords: FloatArray, output: Output, chemistry: Chemistry | None = None
) -> None:
    """Write coordinates of shape (m, n, 3) for an ensemble's n atoms."""
    if not coords.size:
        raise InputError(f"{output.path}: nothing to write, as the ensemble is empty")
    if not np.isfinite([coords.min(), coords.max()]).all():
        model, atom, _ = np.argwhere(~np.isfinite(coords))[0]
        raise InputError(
            f"{output.path}: atom {atom + 1} ({atoms['name'].iloc[atom]}) of model {model + 1} "
            "has no finite position; leave out that atom or that model"
        )
    contents = find_contents(atoms, coords, chemistry, long_ids=output.format == "cif")
    if output.format == "pdb":
        _check_pdb(contents, coords, output)
    if change := contents.describe_new_ids():
        warn(f"{output.path}: {change}")
    spelling = pdb.PdbFormat(contents) if output.format == "pdb" else MmcifFormat(contents)
    with track("Writing", len(coords), "models") as advance:
        if output.is_folder:
            _write_folder(spelling, coords, output, advance)
        else:
            with atomic_path(output.path) as temporary:
                _write_file(temporary, spelling.chunks(coords), output.is_compressed, advance)


def _check_pdb(contents: Contents, coords: FloatArray, output: Output) -> None:
    if obstacle := pdb.obstacle(contents, coords):
        raise output.beyond_pdb(obstacle)


def _interpret(path: PathLike, format: str | None) -> Output:
    check("the output", path, PATH)
    text = os.fspath(path)
    if not text:
        raise InputError("the output path is empty; give a name such as out.pdb or out.cif")
    target = Path(text).expanduser()
    is_folder = (
        target.is_dir() or text.endswith(("/", os.sep)) or not (target.suffix or target.exists())
    )
    named, is_compressed = _split_format("" if is_folder else target.name)
    chosen, gzip_asked = _split_format(f".{format}" if format else "")
    if format and chosen not in _FORMATS:
        raise InputError(f"unknown format {format!r}; choose pdb, cif, pdb.gz or cif.gz")
    if not (format or is_folder) and target.suffix and named not in _FORMATS:
        raise InputError(
            f"{path}: cannot tell the format from this name; end it in .pdb or .cif (.gz may "
            "follow), or in / for a folder of single files"
        )
    if format and _FORMATS.get(named, _FORMATS[chosen]) != _FORMATS[chosen]:
        raise InputError(f"{path}: the name disagrees with the format {format!r}; change either")
    kind = _FORMATS[chosen or named or "pdb"]
    return Output(target, is_folder, kind, is_compressed or gzip_asked)


def _split_format(name: str) -> tuple[str, bool]:
    plain = name.lower().removesuffix(".gz")
    return plain.rpartition(".")[2] if "." in plain else "", plain != name.lower()


def _check_folder(output: Output, n_models: int) -> None:
    folder = output.path
    if not folder.exists():
        check_destination(folder)
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file, not a folder; choose another path")
    names = output.file_names(max(n_models, 1))
    present = set(filter(_MODEL_FILE.fullmatch, os.listdir(folder)))
    # Any file that would be replaced may be an input.
    for name in sorted({names[0], *present.intersection(names)}):
        check_destination(folder / name)
    stale = sorted(present - set(names))
    if stale and n_models:
        raise InputError(
            f"{folder}: {counted(len(stale), 'file')} of another ensemble, such as {stale[0]}, "
            "would be left among the new ones; remove them or choose another folder"
        )


def _write_folder(
    spelling: pdb.PdbFormat | MmcifFormat, coords: FloatArray, output: Output, advance: Advance
) -> None:
    """Write every file to a hidden folder first, and move them only when all are whole."""
    folder, names = output.path, output.file_names(len(coords))
    existed = folder.exists()
    with partial_output(folder if existed else folder.parent) as staging:
        staging.mkdir()
        for name, model in zip(names, coords, strict=True):
            _write_file(staging / name, spelling.chunks(model[None]), output.is_compressed, advance)
        if existed:
            for name in names:
                (staging / name).replace(folder / name)
        else:
            staging.rename(folder)


def _write_file(
    path: Path, chunks: Iterable[tuple[bytes, int]], compress: bool, advance: Advance
) -> None:
    with open_compressed(path, ".gz" if compress else "", _GZIP_LEVEL) as stream:
        for chunk, n_models in chunks:
            stream.write(chunk)
            advance(n_models)
