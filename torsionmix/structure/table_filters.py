"""Apply the reader's filters to a table that was measured earlier."""

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix.structure.reader.filters import Filters, Models, check_models


def select_rows(table: pd.DataFrame, filters: Filters, models: Models = "all") -> pd.DataFrame:
    """Keep the rows that pass. A dropped row ends its segment, as it does in the reader."""
    if filters.max_resolution is not None or filters.min_occupancy is not None:
        raise InputError(
            "a table holds no resolution or occupancy; filter by them when making it, "
            "with `torsionmix angles`"
        )
    if models != "all":
        table = table[_in_models(table, models)]
    if filters == Filters():
        return table
    if "resname" in table or "parent" in table:
        resname = table["resname" if "resname" in table else "parent"]
        labels = table.assign(resname=resname, parent=table.get("parent", resname))
    else:
        labels = table
    needs = {"chain": filters.chains, "resname": filters.residues, "bfactor": filters.max_bfactor}
    _require(labels, [name for name, value in needs.items() if value is not None])
    columns = {
        "row": np.arange(len(table)),
        "segment": np.asarray(table.get("segment", np.zeros(len(table)))),
        "bfactor": np.asarray(pd.to_numeric(labels.get("bfactor", np.zeros(len(table))))),
    }
    for name in {"chain", "resname", "parent"}.intersection(labels):
        columns[name] = labels[name].to_numpy(dtype=str)
    kept = filters.apply(columns)
    rows = table.iloc[kept["row"]]
    return rows.assign(segment=kept["segment"]) if "segment" in table else rows


def _in_models(table: pd.DataFrame, models: Models) -> pd.Series:
    _require(table, ["model"])
    if (chosen := check_models(models)) != "first":
        return table["model"].isin(list(chosen))
    structures = table.get("structure", np.zeros(len(table)))
    return table["model"] == table["model"].groupby(structures).transform("first")


def _require(table: pd.DataFrame, names: list[str]) -> None:
    if absent := [name for name in names if name not in table]:
        raise InputError(f"the table has no {absent[0]} column to filter by; drop that filter")
