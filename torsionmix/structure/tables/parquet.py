"""Read and write Parquet, a batch of rows at a time."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from torsionmix._errors import InputError
from torsionmix._memory import address_space_limit, is_out_of_memory
from torsionmix.structure.tables.column_names import DECLARATION, declaration, interpret_header
from torsionmix.structure.tables.conversion import Block

MAGIC = b"PAR1"
#: The most cells that are loaded at once. Reading in batches has no limit.
MAX_CELLS = 1_000_000_000
#: The rows that are converted at once, and that one worker of a cluster reads. By judgement.
BATCH_ROWS = 1 << 17
PART_ROWS = 1_000_000

_METADATA_KEY = b"torsionmix"
# Version 2 may mark columns as no angles. A file that marks none is written as version 1.
_VERSION = 2


def read_batches(
    source: Path | bytes,
    columns: Sequence[str] | None,
    only: Sequence[str] | None,
    where: str,
    *,
    whole: bool = False,
    groups: range | None = None,
) -> Iterator[Block]:
    """Yield one or more blocks, of every column or ``only`` some, and of all or some row groups.

    ``whole`` says that the caller keeps every block, and applies the size limit.
    """
    with _opened(source, where) as file:
        if whole and file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
            raise InputError(
                f"{where}: its {file.metadata.num_rows:,} rows pass the limit of "
                f"{MAX_CELLS:,} cells in memory; use torsionmix fit or predict, which stream it"
            )
        yield from _blocks(file, columns, only, groups or range(file.num_row_groups), where)


def group_runs(path: Path, where: str) -> list[range]:
    """Divide a file's row groups into one or more runs of about `PART_ROWS` rows."""
    with _opened(path, where) as file:
        sizes = _group_sizes(file)
    starts, n_rows = [0], 0
    for group, size in enumerate(sizes):
        if n_rows >= PART_ROWS:
            starts.append(group)
            n_rows = 0
        n_rows += size
    return [range(start, stop) for start, stop in pairwise([*starts, len(sizes)])]


def write_batches(batches: Iterable[pa.Table], angles: Sequence[str], path: Path) -> None:
    """Write tables that have the same columns, each as one row group."""
    batches = iter(batches)
    first = next(batches)
    declared = declaration(first.column_names, angles)
    metadata = {"version": 1 if declared == list(angles) else _VERSION, DECLARATION: declared}
    first = first.replace_schema_metadata({_METADATA_KEY: json.dumps(metadata)})
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            try:
                writer.write_table(batch.cast(first.schema))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise InputError(
                    f"a column changes its type from one table to the next ({error}); "
                    "Parquet cannot hold that, so write CSV"
                ) from None


@contextmanager
def _opened(source: Path | bytes, where: str) -> Iterator[pq.ParquetFile]:
    try:
        stream = pa.BufferReader(source) if isinstance(source, bytes) else source
        # Without a buffer, a file written as one row group would be read whole.
        with pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False) as file:
            yield file
    except (FileNotFoundError, PermissionError):
        raise InputError(f"{where}: cannot be opened; check the path and its permissions") from None
    except (pa.ArrowException, OSError) as error:
        if is_out_of_memory(error):
            raise
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{where}: this Parquet file is truncated or damaged ({cause}); write or copy it again"
        ) from None


def _group_sizes(file: pq.ParquetFile) -> list[int]:
    metadata = file.metadata
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def _blocks(
    file: pq.ParquetFile,
    columns: Sequence[str] | None,
    only: Sequence[str] | None,
    groups: range,
    where: str,
) -> Iterator[Block]:
    schema = file.schema_arrow
    # pandas stores an unnamed index as a column, which is no part of the table.
    stored = [name for name in schema.names if not name.startswith("__index_level_")]
    if columns and len(columns) != len(stored):
        raise InputError(
            f"{where}: has {len(stored)} columns, but {len(columns)} names were given; "
            "name every column, in order, in columns= (--columns)"
        )
    header, declared = list(columns or stored), _read_declaration(schema, where)
    names = interpret_header(header, only or (), declared, where).names
    if only:
        positions = [names.index(name) for name in only]
        header, stored = [header[i] for i in positions], [stored[i] for i in positions]
    sizes = _group_sizes(file)
    if not sum(sizes[groups.start : groups.stop]):
        empty = [pa.array([], schema.field(name).type) for name in stored]
        yield Block(header, empty, declared, str)
        return
    start = sum(sizes[: groups.start])
    for batch in file.iter_batches(
        BATCH_ROWS, groups, stored, use_threads=address_space_limit() is None
    ):

        def locate(row: int, start: int = start) -> str:
            return f"row {start + row + 1}"

        yield Block(header, [batch[name] for name in stored], declared, locate)
        start += len(batch)


def _read_declaration(schema: pa.Schema, where: str) -> set[str] | None:
    stored = (schema.metadata or {}).get(_METADATA_KEY)
    if stored is None:
        return None
    try:
        metadata = json.loads(stored)
        if metadata["version"] <= _VERSION:
            return set(metadata[DECLARATION])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{where}: its torsionmix metadata is damaged; write it again") from None
    raise InputError(
        f"{where}: is a table of format version {metadata['version']}, and this release reads "
        f"up to {_VERSION}; upgrade torsionmix"
    )
