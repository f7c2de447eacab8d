"""Turn a table with one row a residue into one with one row a frame or model."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._types import BoolArray, IntArray
from torsionmix._validation import as_names
from torsionmix._wording import counted
from torsionmix.structure.residue_names import standard_residue
from torsionmix.structure.residues import RESIDUES
from torsionmix.structure.tables.arrow_batches import angle_columns, with_index_as_columns
from torsionmix.structure.tables.column_names import (
    is_angle_name,
    listed,
    numbered_angle,
    standard_name,
)
from torsionmix.structure.tables.conversion import NOT_ANGLES, OWN_ANGLES
from torsionmix.structure.tables.frame_columns import choose_columns, column_suffix, describe_angles
from torsionmix.structure.tables.neighbors import add_named_neighbors, neighbor_names
from torsionmix.structure.tables.row_values import text_column

#: So many rows of residues settle the columns of a stream. By judgement: a few thousand structures,
#: in some tens of MB.
LEADING_RESIDUES = 300_000
# The columns that may number a table's frames. The first that it has is taken.
_FRAME_NUMBERS = ("model", "frame", "time")
#: The key in ``DataFrame.attrs`` that lists the columns in which half a turn changes nothing.
SYMMETRIC_ANGLES = "symmetric_angles"
# The key for each column's residue type. It is JSON text, as pandas copies attrs at every step.
_RESIDUE_NAMES = "residue_names"
# Acids whose proton tells their two oxygens apart.
_PROTONATED = ("ASH", "ASPH", "ASPP", "GLH", "GLUH", "GLUP")


def frame_table(table: pd.DataFrame, angles: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Put all the angles of each frame or model on one row.

    Parameters
    ----------
    table : DataFrame
        An angle table with one row a residue, as from ``read_angles(..., models="all")``. One that
        has a row a frame already only has its angles chosen.
    angles : iterable of str, optional
        Kinds of angle such as ``"phi"``, single ones such as ``"phi_12"``, or patterns such as
        ``"chi[12]_*"``. By default, all.

    Returns
    -------
    DataFrame
        Radians, ready for ``VonMisesMixture.fit``. The index is ``structure`` and ``model``.
        Columns are named by angle and residue: ``phi_12``, or ``phi_B_12`` where a frame has
        several chains. An angle that no frame has gets no column; one that some lack is NaN there.

    Examples
    --------
    >>> table = pd.DataFrame(
    ...     {"model": [1, 1, 2, 2], "resseq": [7, 8, 7, 8], "psi": [0.1, 0.2, 0.3, 0.4]}
    ... )
    >>> frame_table(table).reset_index()
       model  psi_7  psi_8
    0      1    0.1    0.2
    1      2    0.3    0.4
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"frame_table takes an angle table, not a {type(table).__name__}; "
            "pass read_angles(source, models='all')"
        )
    asked = [] if angles is None else as_names("angles", angles)
    table = with_index_as_columns(table)
    if "resseq" in table:
        table = add_named_neighbors(table, neighbor_names(asked))
    names, (frames,) = iter_frames([table], asked, "the table")
    keys = frame_keys(frames)
    return (frames.set_index(keys) if keys else frames)[names]


def frame_keys(table: pd.DataFrame) -> list[str]:
    """The columns that say which frame a row is of."""
    spellings = {str(name).lower(): name for name in reversed(table.columns)}
    numbers = [spellings[name] for name in _FRAME_NUMBERS if name in spellings]
    return ["structure", *numbers[:1]] if "structure" in table else numbers[:1]


def residue_names_of(frames: pd.DataFrame) -> dict[str, str]:
    """The residue type of each column, as far as the frames were made from named residues."""
    return dict(json.loads(frames.attrs.get(_RESIDUE_NAMES, "{}")))


def is_symmetric(residues: pd.DataFrame, kind: str) -> BoolArray:
    """For each row, whether half a turn of this angle changes nothing, as with χ₂ of Phe."""
    types = [name for name, residue in RESIDUES.items() if kind in residue.symmetric]
    is_protonated = np.isin(text_column(residues, "resname"), _PROTONATED)
    return np.isin(_residue_types(residues), types) & ~is_protonated


def _residue_types(residues: pd.DataFrame) -> list[str]:
    pairs = zip(text_column(residues, "parent"), text_column(residues, "resname"), strict=True)
    return [str(parent or standard_residue(name) or name) for parent, name in pairs]


def iter_frames(
    tables: Iterable[pd.DataFrame], asked: Sequence[str], where: str, carried: Sequence[str] = ()
) -> tuple[list[str], Iterator[pd.DataFrame]]:
    """Return the names of the angles, and the frames in batches that all have those columns.

    Parameters
    ----------
    tables : iterable of DataFrame
        Consecutive rows of residues; a frame may run on from one batch into the next. Rows that
        are frames already pass through with their other columns.
    asked : sequence of str
        As ``angles`` of `frame_table`; none stands for all.
    where : str
        The input, for messages.
    carried : sequence of str
        Columns to keep that hold one value for each frame, such as its weight.
    """
    tables = iter(tables)
    first = next(tables)
    if not len(first):
        raise InputError(f"{where}: no rows; give a table with some")
    if "resseq" not in first:
        _check_rows_are_frames(first, where)
        sources = choose_columns(asked, _measured(first), where)
        _report_absent(sources, first, where)
        return list(sources), (_with_columns(t, sources) for t in chain([first], tables))

    batches = _whole_frames(chain([first], tables), where)
    leading = next(batches)
    with_chains = _has_several_chains(leading) or any(
        (angle := numbered_angle(name)) and angle.chain for name in asked
    )
    frames = _pivot(leading, asked, with_chains, carried, where)
    measured = _measured(frames)
    sources = choose_columns(asked, measured, where)
    _report_absent(sources, frames, where)

    def later() -> Iterator[pd.DataFrame]:
        for batch in batches:
            more = _pivot(batch, asked, with_chains, carried, where)
            known = list(dict.fromkeys([*measured, *_measured(more)]))
            if new := [n for n in choose_columns(asked, known, where) if n not in sources]:
                raise InputError(
                    f"{where}: later frames have {listed(new)}, which the first "
                    f"{len(frames):,} lack; choose residues that all have with --residues, or "
                    "name every column with --angles"
                )
            yield _with_columns(more, sources)

    return list(sources), chain([_with_columns(frames, sources)], later())


def _measured(table: pd.DataFrame) -> list[str]:
    names = angle_columns(table)
    return [name for name, has in zip(names, table[names].notna().any(), strict=True) if has]


def _report_absent(sources: dict[str, str], frames: pd.DataFrame, where: str) -> None:
    """Tell of the angles that were asked for by name, but that the first frames lack."""
    angles = set(angle_columns(frames))
    absent = [column for column in sources.values() if column not in angles]
    if others := [name for name in absent if name in frames and frames[name].notna().any()]:
        raise InputError(
            f"{where}: column {others[0]!r} does not hold angles that can be read; check its "
            "cells and their unit"
        )
    if absent:
        count = counted(len(frames), "frame")
        warn(f"{where}: no value for {describe_angles(absent)} in the first {count}")


def _check_rows_are_frames(table: pd.DataFrame, where: str) -> None:
    is_numbered = any(map(numbered_angle, angle_columns(table)))
    if not is_numbered and "model" in table and table.duplicated(frame_keys(table)).any():
        raise InputError(
            f"{where}: a model has several rows, but no column resseq says which residue each "
            "is; add one"
        )


def _with_columns(frames: pd.DataFrame, sources: dict[str, str]) -> pd.DataFrame:
    """Keep what is no angle, and then the chosen angles under the names that were asked for."""
    angles = {*angle_columns(frames), *sources, *sources.values()}
    chosen = frames.reindex(columns=list(sources.values())).set_axis(list(sources), axis=1)
    result = pd.concat([frames[[name for name in frames if name not in angles]], chosen], axis=1)
    result.attrs = {OWN_ANGLES: [] if all(map(numbered_angle, sources)) else list(sources)}
    if NOT_ANGLES in frames.attrs:
        result.attrs[NOT_ANGLES] = frames.attrs[NOT_ANGLES]
    if types := residue_names_of(frames):
        symmetric = frames.attrs.get(SYMMETRIC_ANGLES, ())
        result.attrs[SYMMETRIC_ANGLES] = [name for name, old in sources.items() if old in symmetric]
        result.attrs[_RESIDUE_NAMES] = json.dumps(
            {name: types[old] for name, old in sources.items() if old in types}
        )
    return result


def _whole_frames(tables: Iterator[pd.DataFrame], where: str) -> Iterator[pd.DataFrame]:
    """Join batches, and hold back the last frame of each, which the next may continue."""
    held: list[pd.DataFrame] = []
    n_held = 0
    for table in tables:
        if "resseq" not in table:
            raise InputError(
                f"{where}: some inputs have a row a residue, and others a row a frame; "
                "convert the former with `torsionmix angles --per-frame`"
            )
        if n_held >= LEADING_RESIDUES:
            joined = _join(held)
            frames = _codes(joined, frame_keys(joined))
            cut = int(np.flatnonzero(np.diff(frames, prepend=-1))[-1])
            held, n_held = [joined.iloc[cut:]], len(joined) - cut
            if cut:
                yield joined.iloc[:cut]
        held.append(table)
        n_held += len(table)
    yield _join(held)


def _join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)


def _codes(table: pd.DataFrame, names: list[str]) -> IntArray:
    """Number the distinct combinations of some columns, in the order in which they first come."""
    codes: IntArray = np.zeros(len(table), dtype=np.intp)
    for name in names:
        if name in table:
            # A missing value has the code −1.
            codes = _pairs(codes, pd.factorize(table[name])[0] + 1)
    return codes


def _pairs(first: IntArray, second: IntArray) -> IntArray:
    """Number the distinct pairs of codes as they first come. Those of ``first`` count so too."""
    if (second == second[:1]).all():
        return first
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def _first_rows(codes: IntArray) -> IntArray:
    """Where each code first comes, given that they count up as they do."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _occurrences(first: IntArray, second: IntArray) -> IntArray:
    """How many earlier rows have the same pair of codes."""
    pairs = first * (second.max() + 1) + second
    if (np.diff(pairs) > 0).all():
        return np.zeros_like(pairs)
    return pd.Series(pairs).groupby(pairs, sort=False).cumcount().to_numpy()


def _has_several_chains(table: pd.DataFrame) -> bool:
    frames = _codes(table, frame_keys(table))
    return bool(_pairs(frames, _codes(table, ["chain"])).max() > frames.max())


def _needed_kinds(table: pd.DataFrame, asked: Sequence[str], carried: Sequence[str]) -> list[str]:
    """The angle columns to spread out. Only a choice of whole kinds surely needs no others."""
    if asked and set(asked) <= set(angle_columns(table)) and all(map(is_angle_name, asked)):
        chosen = [name for name in table if name in asked]
        if table[chosen].notna().any().all():
            return chosen
    return [name for name in _measured(table) if name not in carried]


def _pivot(
    table: pd.DataFrame, asked: Sequence[str], with_chains: bool, carried: Sequence[str], where: str
) -> pd.DataFrame:
    """One row for each frame: its labels, the carried columns, and each kind of angle in turn."""
    keys = frame_keys(table)
    named = _codes(table, keys)
    address = ["chain", "resseq", "icode"] if with_chains else ["resseq", "icode"]
    addresses = _codes(table, address)
    # An address that comes again in one stretch of a frame's rows is another residue. A frame's
    # label that comes again later, with the same residues, is another frame, as of a second run.
    copies = _occurrences(np.cumsum(np.diff(named, prepend=-1) != 0), addresses)
    residues = _pairs(addresses, copies)
    frames = _pairs(named, _occurrences(named, residues))
    residue_rows, frame_rows = _first_rows(residues), _first_rows(frames)
    residue_table = table.iloc[residue_rows]
    labels = _residue_labels(residue_table, copies[residue_rows], with_chains, where)
    if copies.any():
        _report_copies(table, int(copies.argmax()), labels[residues[copies.argmax()]], where)

    order = _column_order(residue_table, with_chains)
    parts = [table[keys].iloc[frame_rows].reset_index(drop=True)]
    parts += [_one_for_each_frame(table, name, frames, frame_rows, where) for name in carried]
    types = _residue_types(residue_table)
    angles, symmetric = [], []
    type_of: dict[str, str] = {}
    for kind in _needed_kinds(table, asked, carried):
        values = np.full((len(frame_rows), len(residue_rows)), np.nan)
        values[frames, residues] = table[kind].to_numpy(dtype=float, na_value=np.nan)
        kept = order[~np.isnan(values).all(axis=0)[order]]
        names = [f"{standard_name(kind)}_{labels[residue]}" for residue in kept]
        parts.append(pd.DataFrame(values[:, kept], columns=names))
        angles += names
        type_of |= {name: types[row] for name, row in zip(names, kept, strict=True) if types[row]}
        symmetric += list(compress(names, is_symmetric(residue_table, standard_name(kind))[kept]))
    result = pd.concat(parts, axis=1)
    result.attrs = {
        OWN_ANGLES: angles,
        SYMMETRIC_ANGLES: symmetric,
        _RESIDUE_NAMES: json.dumps(type_of),
    }
    return result


def _residue_labels(
    residues: pd.DataFrame, copies: IntArray, with_chains: bool, where: str
) -> list[str]:
    numbers = pd.to_numeric(residues["resseq"], errors="coerce").to_numpy(float, na_value=np.nan)
    if (is_bad := ~(numbers % 1 == 0)).any():
        raise InputError(
            f"{where}: resseq is {residues['resseq'].iloc[is_bad.argmax()]!r} in a row; give each "
            "row a whole residue number, with any insertion code in a column icode"
        )
    chains = text_column(residues, "chain") if with_chains else [""] * len(residues)
    parts = zip(chains, numbers.astype(int), text_column(residues, "icode"), copies, strict=True)
    return [column_suffix(*part) for part in parts]


def _column_order(residues: pd.DataFrame, with_chains: bool) -> IntArray:
    """By chain and number, so that a residue which the first frame lacks is in its place."""
    numbers = pd.to_numeric(residues["resseq"]).to_numpy()
    return np.lexsort((numbers, _codes(residues, ["chain"] if with_chains else [])))


def _report_copies(table: pd.DataFrame, row: int, label: str, where: str) -> None:
    problem = f"{where}: residue {table['resseq'].iloc[row]} comes more than once"
    if set(frame_keys(table)) <= {"structure"}:
        raise InputError(f"{problem}, and no column numbers the frames; add one called model")
    warn(f"{problem} in a chain of one frame, so its columns end in {label} the second time")


def _one_for_each_frame(
    table: pd.DataFrame, name: str, frames: IntArray, frame_rows: IntArray, where: str
) -> pd.DataFrame:
    if name not in table:
        raise InputError(f"{where}: has no column {name!r}, only {listed(list(table.columns))}")
    codes = pd.factorize(table[name])[0]
    if (differs := codes != codes[frame_rows][frames]).any():
        frame = table[frame_keys(table)].iloc[differs.argmax()]
        raise InputError(
            f"{where}: {name} varies among the residues of {' '.join(map(str, frame))}; "
            "give all the rows of a frame the same value"
        )
    return table[[name]].iloc[frame_rows].reset_index(drop=True)
