"""The populations of a mixture's basins in a data set, and their typical residues or frames."""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._validation import check, instance_of, one_of
from torsionmix.inputs.dataset import Batch, Dataset, row_labels
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER, find_basins
from torsionmix.mixture.basins.occupancy import DEFAULT_BLOCKS, RunFinder, doubtful, warn_of_errors
from torsionmix.mixture.basins.populations import PopulationCounter
from torsionmix.mixture.estimator import VonMisesMixture, state_of
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.reading.molecules import read_ensemble


class PopulationReport:
    """Count the rows of a data set in each basin or component, without holding them.

    It gives what `VonMisesMixture.populations` gives, for files of any size, and says which
    frame or residue is the typical one. Call `count`, and then `table` or `typical_frames`.

    Parameters
    ----------
    model : VonMisesMixture
        Its angles must have names.
    data : Dataset
    by : {"basin", "component"}, default "basin"
    barrier : float, default 1
        As for `VonMisesMixture.basins`.

    Attributes
    ----------
    centers : DataFrame
        The mode of each basin or the mean of each component, in radians.
    n_components : array of int
        The number of components in each.
    n_runs : int
        The runs among the rows so far.
    """

    def __init__(
        self,
        model: VonMisesMixture,
        data: Dataset,
        *,
        by: Literal["basin", "component"] = "basin",
        barrier: float = DEFAULT_BARRIER,
    ) -> None:
        check("model", model, instance_of(VonMisesMixture, "a VonMisesMixture"))
        check("data", data, instance_of(Dataset, "a Dataset, such as Dataset(path)"))
        check("by", by, one_of("basin", "component"))
        density = state_of(model).density
        if not hasattr(model, "feature_names_in_"):
            raise InputError("the model does not name its angles; fit it to a DataFrame")
        self.data, self.by, self.barrier = data, by, barrier
        if by == "basin":
            basins = find_basins(density, barrier)
            groups, centers = basins.of_component, basins.modes
            members = [str(group) for group in basins.components()]
            columns = {"weight": basins.weights, "components": members, "barrier": basins.barriers}
        else:
            groups, centers = np.arange(model.n_components_), model.means_
            columns = {"weight": model.weights_}
        self.n_components = np.bincount(groups)
        self.centers = pd.DataFrame(centers, columns=list(model.feature_names_in_))
        self._groups = pd.DataFrame({by: np.arange(len(centers)), **columns})
        self._counter = PopulationCounter(density, groups, centers, model.n_jobs)
        self._runs, self.n_runs = RunFinder(), 1
        self._typical: dict[int, dict[str, object]] = {}

    def count(self, batch: Batch | None = None) -> "PopulationReport":
        """Count rows.

        Parameters
        ----------
        batch : Batch, optional
            The next part from `Dataset.batches`. By default the whole data set is read.

        Returns
        -------
        PopulationReport
            This one.
        """
        for part in self.data.batches() if batch is None else [batch]:
            self._add(part)
        return self

    def _add(self, batch: Batch) -> None:
        table, n_before, inputs = batch.table, self._counter.n_rows, self.data.inputs
        X = table.reindex(columns=self.centers.columns).to_numpy(float)
        joins = self._runs.joins(table)
        self._counter.add(X, batch.log_weights, joins)
        self.n_runs += int(joins.sum())
        labels = row_labels(table)
        # Rows without labels are found in their file by their number, which a stride spreads out.
        step = inputs.stride if len(inputs.table_paths) == 1 else 1
        for group in np.flatnonzero(self._counter.typical_rows >= n_before):
            row = self._counter.typical_rows[group] - n_before
            known = {name: column.iloc[row] for name, column in labels.items()}
            self._typical[int(group)] = known or {"row": table.index[row] * step + 1}

    @property
    def typical(self) -> pd.DataFrame:
        """The labels of the most typical row of each basin or component that has a row."""
        return pd.DataFrame.from_dict(self._typical, "index").convert_dtypes().sort_index()

    def table(self, n_blocks: int = DEFAULT_BLOCKS) -> pd.DataFrame:
        """Return a row for each basin or component.

        Parameters
        ----------
        n_blocks : int, default 10
            As for `VonMisesMixture.populations`.

        Returns
        -------
        DataFrame
            Its ``weight`` in the model and, once rows are counted, the columns of
            `VonMisesMixture.populations` and the labels of its typical row, such as
            ``typical_model``.
        """
        if not self._counter.n_rows:
            return self._groups.copy()
        counts = self._counter.table(n_blocks).drop(columns="typical_row")
        if self.data.are_frames:
            warn_of_errors(self.by, counts.index[doubtful(counts)])
        return self._groups.join(counts).join(self.typical.add_prefix("typical_"))

    def typical_frames(self) -> list[Ensemble]:
        """Read the atoms of the typical frames, in the order of `typical`.

        Returns
        -------
        list of Ensemble
            One with a model for each basin; or one for each, if they are separate structures
            that differ in their ligands or side chains.
        """
        typical, inputs = self.typical, self.data.inputs
        if inputs.table_paths or not (
            self.data.is_per_frame and {"structure", "model"} <= set(typical)
        ):
            raise InputError(
                f"{inputs}: no frame of a structure was counted; read structures with "
                "per_frame=True, and call count() first"
            )
        read = partial(read_ensemble, inputs.structure_paths, trajectory=inputs.trajectory)
        try:
            return [read(typical)]
        except InputError:
            return [read(typical.loc[[group]]) for group in typical.index]
