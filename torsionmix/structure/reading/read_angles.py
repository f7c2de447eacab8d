"""Read structures and trajectories into angle tables."""

import os
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torsionmix._types import PathLike
from torsionmix.structure.reading.batch import OnError, Request, read_batch
from torsionmix.structure.reading.md_formats import role_of
from torsionmix.structure.reading.measuring import as_table, join_columns
from torsionmix.structure.reading.scheduling import Executor
from torsionmix.structure.reading.sources import has_structure_suffix
from torsionmix.structure.residue_ranges import ResidueSelection
from torsionmix.structure.selection.filters import Names
from torsionmix.structure.selection.models import Models


def read_angles(
    source: Any,
    models: Models = "first",
    n_jobs: int | None = None,
    *,
    chains: Names = None,
    residues: Names = None,
    residue_numbers: ResidueSelection | None = None,
    stride: int = 1,
    max_resolution: float | None = None,
    max_bfactor: float | None = None,
    min_occupancy: float | None = None,
    trajectory: PathLike | list[PathLike] | None = None,
    on_error: OnError = "warn",
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Measure the dihedral angles of proteins and nucleic acids.

    Parameters
    ----------
    source : path, folder, glob pattern, Bio.PDB entity, Ensemble, or a list of them
        PDB, mmCIF or BinaryCIF, compressed or not. Folders are searched to any depth. With the
        ``md`` extra, also files such as GRO, a topology with its frames, or an MDAnalysis
        Universe.
    models : "first", "first only", "all", int, iterable of int, or text such as "4-6,20-"
        Which models to read, by their numbers in the file. All frames of a trajectory are read
        unless numbers or "first only" are given. Numbers count on through several trajectory
        files, but an open range such as "20-" counts anew in each.
    n_jobs : int, optional
        Processes that read files at once; -1 is one on each core.
    chains : str or list of str, optional
        Chain ids to keep, as "A,B" or ["A", "B"]. A blank id is "" or "_".
    residues : str or list of str, optional
        Residue types to keep, matched against both ``resname`` and ``parent``.
    residue_numbers : str or iterable of int, optional
        Residues to keep, by their numbers in the file: "10-20", "A:52A-60,B:7" or
        ``range(10, 21)``. A range that names no chain applies to every chain.
    stride : int
        Read every so many models or frames, from the first of those that ``models`` names, or of
        all if it is "first". The others are not decoded.
    max_resolution : float, optional
        Keep structures that state a resolution of at most this many Å.
    max_bfactor : float, optional
        Keep residues whose ``bfactor``, the mean over main-chain and χ atoms, is at most this.
    min_occupancy : float, optional
        Keep residues whose main-chain and χ atoms all have at least this occupancy.
    trajectory : path or list of paths, optional
        Frames for the topology in ``source``.
    on_error : "warn", "raise" or callable
        What to do about an unreadable file among several: skip it with a warning, stop, or skip
        it and call this function with the `InputError`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Reads the files in place of ``n_jobs`` local processes.

    Returns
    -------
    DataFrame
        One row per residue, in chain order: structure, model, chain, resseq, icode, resname,
        parent, polymer, segment, bfactor, and the angles phi to chi4 and alpha to theta in
        radians. An angle that does not exist or cannot be measured is NaN. Filters drop rows
        only; a kept residue has the angles that it would have without them.

    Raises
    ------
    InputError
        If nothing can be read, or nothing passes the filters.
    """
    request = Request(
        models,
        stride,
        on_error,
        n_jobs,
        executor,
        chains=chains,
        residues=residues,
        residue_numbers=residue_numbers,
        max_resolution=max_resolution,
        max_bfactor=max_bfactor,
        min_occupancy=min_occupancy,
    )
    return as_table(join_columns(list(read_batch(source, trajectory, request))))


def iter_angles(
    source: Any,
    models: Models = "first",
    n_jobs: int | None = None,
    *,
    chains: Names = None,
    residues: Names = None,
    residue_numbers: ResidueSelection | None = None,
    stride: int = 1,
    max_resolution: float | None = None,
    max_bfactor: float | None = None,
    min_occupancy: float | None = None,
    trajectory: PathLike | list[PathLike] | None = None,
    on_error: OnError = "warn",
    executor: Executor | None = None,
) -> Iterator[pd.DataFrame]:
    """Yield the table of `read_angles` in order, one file or block of frames at a time.

    Memory does not grow with the number of files or frames.

    Parameters
    ----------
    source, models, stride, trajectory
        What to read, as for `read_angles`.
    chains, residues, residue_numbers, max_resolution, max_bfactor, min_occupancy
        Which residues to keep, as for `read_angles`.
    n_jobs, executor, on_error
        Where the work runs, and what a damaged file does, as for `read_angles`.

    Yields
    ------
    DataFrame
        An angle table, in radians.
    """
    request = Request(
        models,
        stride,
        on_error,
        n_jobs,
        executor,
        chains=chains,
        residues=residues,
        residue_numbers=residue_numbers,
        max_resolution=max_resolution,
        max_bfactor=max_bfactor,
        min_occupancy=min_occupancy,
    )
    return (as_table(columns) for columns in read_batch(source, trajectory, request))


def is_structure_file(path: PathLike) -> bool:
    """Whether this is a structure, a topology or a trajectory, by its name or as AMBER's.

    >>> is_structure_file("1UBQ.CIF.gz"), is_structure_file("angles.csv")
    (True, False)
    """
    return has_structure_suffix(path) or role_of(os.fspath(path)) is not None
