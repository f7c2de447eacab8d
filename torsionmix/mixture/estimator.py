"""The scikit-learn estimator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from torsionmix._circle import wrap
from torsionmix._errors import InputError, TorsionmixWarning, warn
from torsionmix._io.model_files import SavedModel
from torsionmix._memory import check_memory
from torsionmix._types import FloatArray, IntArray, PathLike, Seed
from torsionmix._validation import COUNT, as_generator, check, one_of
from torsionmix._wording import counted
from torsionmix.distribution.normalizer import MAX_QUADRATURE_ANGLES
from torsionmix.distribution.samplers import MixtureMethod
from torsionmix.mixture.basins.grouping import DEFAULT_BARRIER, find_basins
from torsionmix.mixture.basins.occupancy import (
    DEFAULT_BLOCKS,
    RunFinder,
    check_blocks,
    doubtful,
    warn_of_errors,
)
from torsionmix.mixture.basins.populations import PopulationCounter, assign, sum_by_group
from torsionmix.mixture.component_moments import with_moments
from torsionmix.mixture.data.rows import MultipliedRows, Rows
from torsionmix.mixture.diagnostics import (
    LEAST_WEIGHT,
    describe_flips,
    describe_problems,
    describe_unresolved,
    find_problems,
    problem_table,
)
from torsionmix.mixture.fitting import averaged_state, check_fit_size, fit_state
from torsionmix.mixture.input_checks import (
    as_rows,
    checked_names,
    checked_settings,
    checked_symmetric,
    checked_weights,
    is_dask,
    known_symmetric_angles,
    model_rows,
    remote_scoring_rows,
    scoring_rows,
    training_rows,
)
from torsionmix.mixture.percentiles import Percentiles
from torsionmix.mixture.sampling import complete_rows, sample_rows
from torsionmix.mixture.scoring import Density, multipliers
from torsionmix.mixture.state import Checkpoint, Settings, State, decode_state, encode_state

_SAVED_PARAMETERS = ("n_components", "coupling", "tol", "max_iter", "n_init", "shrinkage")


class NotConvergedWarning(TorsionmixWarning, ConvergenceWarning):
    """EM stopped at ``max_iter``, or at a failed step. A filter for either base catches it."""


class VonMisesMixture(SavedModel, DensityMixin, BaseEstimator):
    """A mixture of unimodal multivariate von Mises (sine) distributions, fitted by EM.

    Angles are in radians, and there may be up to 1,000. NaN marks a missing angle, which is
    integrated out. If the model and the rows given to a method both name their columns, they are
    matched by name and other columns are ignored.

    Parameters
    ----------
    n_components : int or "auto", default 1
        At most 5,000. "auto" chooses the number from the training rows: for the best density up to
        40 angles, and beyond that one for each state.
    coupling : {"full", "none"}, default "full"
        "none" makes the angles independent within each component.
    tol : float, default 1e-4
        EM stops when an iteration gains less than this, in nats per row. Past 40 coupled angles it
        is per angle too, and is multiplied by 1 + 1000 n_components / n_samples.
    max_iter : int, default 200
        The most iterations on all the rows. Below 100, a fit of a given size also goes without
        the split and merge search that comes before them.
    n_init : int, default 1
        The number of starts, of which the best is kept.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional
        Threads; -1 is one per core, and the default is as many as BLAS is allowed. The result
        does not depend on it.
    shrinkage : bool, default True
        Shrink the κ and Λ of small components, by a prior estimated from all the components.
        False gives maximum likelihood.
    warm_start : bool, default False
        Go on from the present parameters, if there are any.
    checkpoint : path, optional
        Save the fit there after each iteration, and resume from that file if it exists. It is
        removed when the fit converges.
    n_average : int, default 1
        Make so many fits from different starts, and pool them into one mixture with all their
        components. That gives a better density, at as many times the cost.
    symmetric : "auto", or sequence of str or int, optional
        Angles that half a turn does not change, by name or position: χ2 of Phe, Tyr and Asp, and χ3
        of Glu. They are folded: the components are over twice the angle, so a flip is no new state.
        "auto" takes those that `frame_table` found.

    Attributes
    ----------
    weights_ : array of shape (n_components,)
    means_, kappas_ : arrays of shape (n_components, n_angles)
    lambdas_ : array of shape (n_components, n_angles, n_angles)
        Symmetric with a zero diagonal, and such that diag(κ) − Λ is positive definite.
    symmetric_ : list of int
        The positions of the folded angles. Their ``means_`` lie within ±π/2, and their κ and Λ are
        those of twice the angle.
    n_components_ : int
    converged_ : bool
        False if EM reached ``max_iter``, or stopped at a step that lowered its objective by more
        than the quadrature's error. A warning tells which.
    n_iter_ : int
        Iterations of EM on all the rows.
    lower_bounds_ : list of float
        The penalised log-likelihood per row after each of them. A step that would lower it is
        not taken. With ``n_average``, it is the mean over the fits.
    lower_bound_ : float
        The last of those.
    selection_curve_ : DataFrame
        For "auto" only: each ``n_components`` tried, with its ``score`` (higher is better).
    n_features_in_ : int
    feature_names_in_ : array of shape (n_angles,)
        Only if the columns had names.

    References
    ----------
    K. V. Mardia, G. Hughes, C. C. Taylor and H. Singh (2008), A multivariate von Mises distribution
    with applications to bioinformatics, Canadian Journal of Statistics 36, 99–109.

    K. V. Mardia and J. Voss (2012), Some fundamental properties of a multivariate von Mises
    distribution. It gives the criterion for one mode.

    N. Ueda, R. Nakano, Z. Ghahramani and G. E. Hinton (2000), SMEM algorithm for mixture models,
    Neural Computation 12, 2109–2128. The search before EM follows it.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = np.vstack([rng.vonmises([-1, -1], 30, (300, 2)), rng.vonmises([-2, 3], 10, (100, 2))])
    >>> model = VonMisesMixture(2, random_state=0).fit(X)
    >>> model.weights_.round(2)
    array([0.75, 0.25])
    >>> model.predict([[-1.1, -0.9], [np.nan, -3.1]])
    array([0, 1])
    """

    _KIND = "VonMisesMixture"
    _FORMAT_VERSION = 2
    _FITTED_ATTRIBUTES = (
        *("_state", "_percentiles", "weights_", "means_", "kappas_", "lambdas_", "n_components_"),
        *("converged_", "n_iter_", "lower_bounds_", "lower_bound_", "selection_curve_"),
        *("n_features_in_", "feature_names_in_", "symmetric_"),
    )

    def __init__(
        self,
        n_components: int | Literal["auto"] = 1,
        coupling: Literal["full", "none"] = "full",
        tol: float = 1e-4,
        max_iter: int = 200,
        n_init: int = 1,
        random_state: Seed = None,
        n_jobs: int | None = None,
        *,
        shrinkage: bool = True,
        warm_start: bool = False,
        checkpoint: PathLike | None = None,
        n_average: int = 1,
        symmetric: str | Sequence[str | int] | None = None,
    ) -> None:
        self.n_components = n_components
        self.coupling = coupling
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.shrinkage = shrinkage
        self.warm_start = warm_start
        self.checkpoint = checkpoint
        self.n_average = n_average
        self.symmetric = symmetric

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        relative_weights: bool = False,
        check: bool = True,
    ) -> Self:
        """Fit the mixture. Unless it is a warm start, components come out heaviest first.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles), or callable
            It may be memory-mapped, or a Dask collection. Rows that do not fit in memory may come
            from a function without arguments, which is called for each pass and gives the same
            batches every time: arrays or DataFrames, or pairs of those and their weights.
        y : ignored
        sample_weight : array of shape (n_samples,), optional
            How many times each row counts. Weights that average under one are scaled up to that.
        relative_weights : bool, default False
            The weights are importance weights, as from a biased simulation. Rescaling them changes
            nothing, and the rows count as their effective sample size, (Σw)² / Σw².
        check : bool, default True
            Warn if the rows of a component do not lie near its mean (see `check_fit`), or if the
            flip of a symmetric side chain splits a basin.

        Returns
        -------
        self
        """
        settings = checked_settings(self.get_params())
        rows, names = training_rows(X, sample_weight, self.n_jobs)
        rows.relative = bool(relative_weights)
        check_fit_size(rows, settings)
        earlier = self._state if self.warm_start and hasattr(self, "_state") else None
        if earlier is not None:
            names = names or self._names
        known = known_symmetric_angles(X)
        symmetric = checked_symmetric(self.symmetric, names, rows.n_angles, known)
        if earlier is not None:
            self._check_warm_start(rows, names, settings, symmetric)
        fitted = MultipliedRows(rows, multipliers(symmetric, rows.n_angles)) if symmetric else rows
        rng = as_generator(self.random_state)
        if settings.n_average > 1:
            state = averaged_state(fitted, settings, rng)
        else:
            path = self.checkpoint
            checkpoint = None if path is None else Checkpoint(path, fitted, settings)
            state = fit_state(fitted, settings, rng, earlier, checkpoint)
        self._adopt(replace(state, density=replace(state.density, symmetric=symmetric)), names)
        if not state.converged:
            warn(_why_not_converged(state), NotConvergedWarning)
        if check:
            self._warn_if_poor(rows, known)
        return self

    def _warn_if_poor(self, rows: Rows, symmetric_names: list[str] | None) -> None:
        messages = describe_problems(self._problems(rows, "component", DEFAULT_BARRIER))
        if not messages and (angles := self._state.unresolved_angles):
            messages = [describe_unresolved([self._labels[angle] for angle in angles])]
        for message in messages + describe_flips(self._density, self._labels, symmetric_names):
            warn(message)

    def _check_warm_start(
        self, rows: Rows, names: list[str] | None, settings: Settings, symmetric: tuple[int, ...]
    ) -> None:
        comparisons = [
            ("angles", self.n_features_in_, rows.n_angles),
            ("columns", self._names, names),
            ("components", self.n_components_, settings.n_components),
            ("symmetric angles", self.symmetric_, list(symmetric)),
        ]
        for what, had, asked in comparisons:
            if had is not None and asked not in (had, None, "auto"):
                raise InputError(
                    f"a warm start cannot change the {what} from {had} to {asked}; "
                    "set warm_start=False to start afresh"
                )

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, relative_weights: bool = False
    ) -> IntArray:
        """Fit the mixture, and return each row's most probable component.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        y : ignored
        sample_weight : array of shape (n_samples,), optional
            How many times each row counts.
        relative_weights : bool, default False
            The weights are importance weights, as from a biased simulation. Rescaling them changes
            nothing, and the rows count as their effective sample size, (Σw)² / Σw².

        Returns
        -------
        array of shape (n_samples,)
        """
        return self.fit(X, y, sample_weight, relative_weights=relative_weights).predict(X)

    @classmethod
    def from_parameters(
        cls,
        weights: ArrayLike,
        means: ArrayLike,
        kappas: ArrayLike,
        lambdas: ArrayLike,
        *,
        feature_names: Sequence[str] | None = None,
        symmetric: Sequence[str | int] | None = None,
    ) -> Self:
        """Return a mixture that is ready to use.

        Parameters
        ----------
        weights : array of shape (n_components,)
            They sum to one.
        means, kappas : arrays of shape (n_components, n_angles)
        lambdas : array of shape (n_components, n_angles, n_angles)
            Symmetric with a zero diagonal. diag(κ) − Λ must have no negative eigenvalue.
        feature_names : sequence of str, optional
            The names of the angles.
        symmetric : sequence of str or int, optional
            The folded angles, whose κ and Λ are those of twice the angle.

        Returns
        -------
        VonMisesMixture
        """
        density = Density.from_parameters(weights, means, kappas, lambdas)
        names = checked_names(feature_names, density.components.n_angles)
        if columns := checked_symmetric(symmetric, names, density.components.n_angles):
            doubled = wrap(
                density.components.means * multipliers(columns, density.components.n_angles)
            )
            density = Density(
                density.weights, replace(density.components, means=doubled), symmetric=columns
            )
        model = cls(len(density.weights), symmetric=list(columns) or None)
        model._adopt(State(density), names)
        return model

    def _version_needed(self) -> int:
        return self._FORMAT_VERSION if self._density.symmetric else 1

    def _to_document(self) -> dict[str, Any]:
        check_is_fitted(self)
        settings = {name: getattr(self, name) for name in _SAVED_PARAMETERS}
        if self.n_average != 1:
            settings["n_average"] = self.n_average
        return {"feature_names": self._names, "settings": settings, **encode_state(self._state)}

    @classmethod
    def _from_document(cls, body: dict[str, Any]) -> Self:
        model = cls(**{name: dict(body["settings"])[name] for name in _SAVED_PARAMETERS})
        model.n_average = body["settings"].get("n_average", 1)
        checked_settings(model.get_params())
        model._restore(body)
        model.symmetric = model.symmetric_ or None
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases lack these two parameters.
        super().__setstate__({"n_average": 1, "symmetric": None, **state})

    def _restore(self, body: dict[str, Any]) -> None:
        state = decode_state(body)
        self._adopt(state, checked_names(body["feature_names"], state.density.components.n_angles))

    def _adopt(self, state: State, names: Sequence[str] | None) -> None:
        density = state.density
        for stale in ("feature_names_in_", "selection_curve_"):
            self.__dict__.pop(stale, None)
        self._state, self._percentiles = state, Percentiles(density)
        self.weights_ = density.weights.copy()
        self.means_ = density.means
        self.symmetric_ = list(density.symmetric)
        self.kappas_ = density.components.kappas
        self.lambdas_ = density.components.lambdas
        self.n_components_, self.n_features_in_ = self.means_.shape
        self.converged_ = state.converged
        self.lower_bounds_ = list(state.lower_bounds)
        self.lower_bound_ = state.lower_bounds[-1] if state.lower_bounds else -np.inf
        self.n_iter_ = len(state.lower_bounds)
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        if state.selection_curve is not None:
            self.selection_curve_ = state.selection_curve.copy()

    @property
    def _density(self) -> Density:
        check_is_fitted(self)
        return self._state.density

    @property
    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    @property
    def _labels(self) -> list[str]:
        """The names of the angles, or x0, x1, … if they have none."""
        return self._names or [f"x{i}" for i in range(self.n_features_in_)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _per_row(self, method: Callable[..., NDArray[Any]], X: Any) -> NDArray[Any]:
        """Apply a method of the density. The rows of a Dask collection stay on the workers."""
        if not is_dask(X):
            return method(scoring_rows(self, X), self.n_jobs)
        rows = remote_scoring_rows(self, X)
        method(np.empty((0, rows.n_angles)))  # takes the normalisers here, for all the workers
        return rows.map(method)

    def score_samples(self, X: ArrayLike) -> FloatArray:
        """Return the log density of each row's observed angles, in nats.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.

        Returns
        -------
        array of shape (n_samples,)
        """
        return self._per_row(self._density.log_density, X)

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log density per row, in nats.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        y : ignored
        sample_weight : array of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        scores = self._per_row(self._density.log_density, X)
        return float(np.average(scores, weights=checked_weights(sample_weight, len(scores))))

    def predict(self, X: ArrayLike) -> IntArray:
        """Return each row's most probable component.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.

        Returns
        -------
        array of shape (n_samples,)
        """
        return self._per_row(self._density.labels, X)

    def predict_proba(self, X: ArrayLike) -> FloatArray:
        """Return each component's probability given each row.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.

        Returns
        -------
        array of shape (n_samples, n_components)
        """
        k, n = len(self._density.weights), next(iter(getattr(X, "shape", ())), 0)
        if isinstance(n, int):  # A Dask collection may not know its length.
            what = f"the probabilities of {k:,} components for {n:,} rows"
            check_memory(8 * k * n, what, "pass the rows in batches, or use predict")
        return self._per_row(self._density.responsibilities, X)

    def percentile_samples(self, X: ArrayLike) -> FloatArray:
        """Return the model's probability mass at lower density than each row's, from 0 to 100.

        A row with missing angles is ranked among the densities of the angles that it has, and a
        row with none gets NaN. Outliers have low values.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.

        Returns
        -------
        array of shape (n_samples,)
        """
        density, rows = self._density, scoring_rows(self, X)
        return self._percentiles.of(rows, density.log_density(rows, self.n_jobs), self.n_jobs)

    def assess(self, X: ArrayLike, barrier: float | None = None) -> pd.DataFrame:
        """Return each row's component, density and percentile, as ``torsionmix predict`` does.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        barrier : float, optional
            Also give each row's basin, among those of ``basins(barrier)``.

        Returns
        -------
        DataFrame
            ``component`` and its ``probability``; ``log_density`` as from `score_samples`; and
            ``percentile`` as from `percentile_samples`. With a barrier, ``basin`` and
            ``basin_probability`` come first. It has the index of ``X`` if that is a DataFrame.
        """
        density, index = self._density, X.index if isinstance(X, pd.DataFrame) else None
        is_empty = isinstance(X, pd.DataFrame | np.ndarray) and not len(X)
        rows = np.empty((0, self.n_features_in_)) if is_empty else scoring_rows(self, X)
        columns: dict[str, Any] = {}
        if barrier is not None:
            groups = find_basins(density, barrier).of_component
            basins, shares = assign(density, groups, rows, self.n_jobs)
            columns = {"basin": pd.array(basins, dtype="Int64"), "basin_probability": shares}
        labels, probabilities, scores = density.label_and_score(rows, self.n_jobs).T
        columns |= {
            "component": pd.array(labels.astype(int), dtype="Int64"),
            "probability": probabilities,
            "log_density": scores,
            "percentile": self._percentiles.of(rows, scores, self.n_jobs),
        }
        return pd.DataFrame(columns, index=index)

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion on ``X``. Lower is better.

        Rows with no angle do not count towards the size of the sample.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        sample_weight : array of shape (n_samples,), optional
            How many times each row counts. Weights that average under one are scaled up to that,
            as in `fit`.

        Returns
        -------
        float
        """
        log_likelihood, n_rows = self._log_likelihood(X, sample_weight)
        return float(-2 * log_likelihood + self._count_parameters() * np.log(n_rows))

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Akaike's information criterion on ``X``. Lower is better.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        sample_weight : array of shape (n_samples,), optional
            How many times each row counts. Weights that average under one are scaled up to that,
            as in `fit`.

        Returns
        -------
        float
        """
        return -2 * self._log_likelihood(X, sample_weight)[0] + 2 * self._count_parameters()

    def _log_likelihood(self, X: ArrayLike, sample_weight: ArrayLike | None) -> tuple[float, float]:
        """Return the weighted sum of log densities, and the weight of the rows with an angle."""
        scores = self._per_row(self._density.log_density_or_nan, X)
        given = checked_weights(sample_weight, len(scores))
        weights = np.ones(len(scores)) if given is None else np.asarray(given, dtype=float)
        counts = ~np.isnan(scores) & (weights > 0)
        if not counts.any():
            raise InputError("X has no row with an angle and a weight above zero")
        weights = weights[counts] / min(weights[counts].mean(), 1.0)
        return float(scores[counts] @ weights), float(weights.sum())

    def _count_parameters(self) -> int:
        k, p = self.means_.shape
        pairs = p * (p - 1) // 2 if self.coupling == "full" else 0
        return k - 1 + k * (2 * p + pairs)

    def sample(
        self, n_samples: int = 1, random_state: Seed = None, *, method: MixtureMethod = "chain"
    ) -> tuple[FloatArray, IntArray]:
        """Draw rows exactly, in random order.

        Parameters
        ----------
        n_samples : int
            At most 10⁹ / (n_angles + 1), and what memory holds.
        random_state : int, Generator or RandomState, optional
            The default is the estimator's own.
        method : {"chain", "exact", "gibbs"}
            "chain" and "exact" name the exact sampler. With many strongly coupled angles it may
            accept too few proposals, and then refuses at once. "gibbs" is approximate, and always
            finishes.

        Returns
        -------
        X : array of shape (n_samples, n_angles)
        labels : array of shape (n_samples,)
            The component that each row came from.
        """
        density = self._density
        check("n_samples", n_samples, COUNT)
        rng = self._generator(random_state)
        return sample_rows(density, int(n_samples), rng, method)

    def sample_conditional(
        self, X: ArrayLike, random_state: Seed = None, *, method: MixtureMethod = "chain"
    ) -> FloatArray:
        """Draw each row's missing angles exactly, given the angles that it has.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            NaN marks the angles to draw.
        random_state : int, Generator or RandomState, optional
            The default is the estimator's own.
        method : {"chain", "exact", "gibbs"}
            "chain" and "exact" name the exact sampler. With many strongly coupled angles it may
            accept too few proposals, and then refuses at once. "gibbs" is approximate, and always
            finishes.

        Returns
        -------
        array of shape (n_samples, n_angles)
            A copy of ``X``, in the model's column order, with every NaN replaced.
        """
        density = self._density
        given = np.array(scoring_rows(self, X), dtype=float)
        rng = self._generator(random_state)
        return complete_rows(density, given, rng, method, self.n_jobs)

    def _generator(self, random_state: Seed) -> np.random.Generator:
        return as_generator(self.random_state if random_state is None else random_state)

    def summary(self) -> pd.DataFrame:
        """Return a table with one row per component, for reading.

        Returns
        -------
        DataFrame
            Its columns are ``weight`` and, for each angle, its mean (``phi``) and its circular
            standard deviation (``phi_sd``), in degrees. Unnamed angles are ``x0``, ``x1``, ….
        """
        return _summarize(self._density, self._labels)

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        call = super().__repr__(N_CHAR_MAX)
        if not hasattr(self, "_state"):
            return call
        angles = ", ".join(self._names or [])
        if not 0 < len(angles) <= 60:
            angles = counted(self.n_features_in_, "angle")
        stopped = ", not converged" if self.n_iter_ and not self.converged_ else ""
        return f"<{call}: {counted(self.n_components_, 'component')} on {angles}{stopped}>"

    def basins(self, barrier: float = DEFAULT_BARRIER) -> pd.DataFrame:
        """Group the components by the mode of the density that their means climb to.

        Parameters
        ----------
        barrier : float, default 1
            Two modes are merged if the lower stands no more than this many nats (units of kT)
            above the saddle between them. 0 keeps every mode apart.

        Returns
        -------
        DataFrame
            One row for each basin, heaviest first: its ``weight``, the list of its ``components``,
            and the angles of its highest mode in degrees. Unnamed angles are ``x0``, ``x1``, ….

        References
        ----------
        M. Á. Carreira-Perpiñán (2000), Mode-finding for mixtures of Gaussian distributions, IEEE
        Transactions on Pattern Analysis and Machine Intelligence 22, 1318–1323.

        F. Chazal, L. J. Guibas, S. Y. Oudot and P. Skraba (2013), Persistence-based clustering in
        Riemannian manifolds, Journal of the ACM 60, 41.
        """
        basins = find_basins(self._density, barrier)
        members = pd.DataFrame({"weight": basins.weights, "components": basins.components()})
        modes = pd.DataFrame(np.degrees(basins.modes), columns=self._labels)
        return pd.concat([members, modes], axis=1).rename_axis("basin")

    def predict_basin(self, X: ArrayLike, barrier: float = DEFAULT_BARRIER) -> IntArray:
        """Return each row's most probable basin: the one whose components sum to the most.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        barrier : float, default 1
            As for `basins`.

        Returns
        -------
        array of shape (n_samples,)
            Rows of ``basins(barrier)``.
        """
        groups = find_basins(self._density, barrier).of_component
        return self._per_row(partial(_basin_labels, self._density, groups), X)

    def predict_basin_proba(self, X: ArrayLike, barrier: float = DEFAULT_BARRIER) -> FloatArray:
        """Return each basin's probability given each row: the sum of those of its components.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Radians, with NaN for a missing angle. Named columns are matched by name.
        barrier : float, default 1
            As for `basins`.

        Returns
        -------
        array of shape (n_samples, n_basins)
            Its columns are the rows of ``basins(barrier)``.
        """
        groups = find_basins(self._density, barrier).of_component
        return np.minimum(sum_by_group(self.predict_proba(X), groups), 1)

    def check_fit(
        self,
        X: Any,
        sample_weight: Any = None,
        *,
        by: Literal["basin", "component"] = "basin",
        barrier: float = DEFAULT_BARRIER,
    ) -> pd.DataFrame:
        """Check each basin or component of 2% or more against its own rows.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles), or callable
            As for `fit`. Up to 4,000 of the rows are looked at, in their order.
        sample_weight : array of shape (n_samples,), optional
        by : {"basin", "component"}, default "basin"
        barrier : float, default 1
            As for `basins`.

        Returns
        -------
        DataFrame
            Empty if all is well. Otherwise each row has the ``basin`` or ``component``, an
            ``angle``, its ``mode`` in degrees, and the ``problem``. For "off mode", ``observed`` is
            the share of the rows near the mode, and ``expected`` what one peak of their spread
            would put there. For "crossed barrier" they count the exits from the basin, and those
            that its barrier allows.
        """
        check("by", by, one_of("basin", "component"))
        check_is_fitted(self)
        return self._problems(model_rows(self, X, sample_weight, self.n_jobs), by, barrier)

    def _problems(self, rows: Rows, by: str, barrier: float) -> pd.DataFrame:
        basins = find_basins(self._density, barrier) if by == "basin" else None
        least_weight = LEAST_WEIGHT if by == "basin" else LEAST_WEIGHT / self.n_average
        problems = find_problems(self._density, rows, basins, self.n_jobs, least_weight)
        return problem_table(problems, by, self._labels)

    def populations(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        by: Literal["basin", "component"] = "basin",
        barrier: float = DEFAULT_BARRIER,
        n_blocks: int = DEFAULT_BLOCKS,
    ) -> pd.DataFrame:
        """Return the share of the rows in each basin or component, and its most typical row.

        Parameters
        ----------
        X : array or DataFrame of shape (n_samples, n_angles)
            Frames in the order of time, in radians. A row with no angle is not counted. In a
            DataFrame, a new run begins where ``structure`` changes or ``model`` falls back.
        sample_weight : array of shape (n_samples,), optional
            The weights of a biased simulation. Their scale does not matter here.
        by : {"basin", "component"}, default "basin"
        barrier : float, default 1
            As for `basins`.
        n_blocks : int, default 10
            The rows are cut into this many consecutive blocks, whose scatter gives the error. A
            block should be long beside the time between visits to a basin. No block crosses from
            one run to the next, and the scatter among whole runs counts if it is larger.

        Returns
        -------
        DataFrame
            For each basin or component: ``population``, the weighted share of the rows that are
            assigned to it; ``error``, its standard error; ``visits``, how often the rows come to
            its core; ``typical_row``, the position in ``X`` of its row of highest density, if it
            has a row; ``transitions``, how often they leave it for another's core; ``lifetime``,
            its rows for each of those; and ``reliable``, whether the error can be trusted, which
            draws a warning if not. Basins also have ``barrier``, the nats from their mode down to
            the highest saddle that leads to another.

        References
        ----------
        H. Flyvbjerg and H. G. Petersen (1989), Error estimates on averages of correlated data,
        Journal of Chemical Physics 91, 461–466.
        """
        check("by", by, one_of("basin", "component"))
        check_blocks(n_blocks)
        density, rows = self._density, scoring_rows(self, X)
        basins = find_basins(density, barrier) if by == "basin" else None
        groups = np.arange(len(density.weights)) if basins is None else basins.of_component
        centers = self.means_ if basins is None else basins.modes
        counter = PopulationCounter(density, groups, centers, self.n_jobs)
        joins = RunFinder().joins(X) if isinstance(X, pd.DataFrame) else None
        weights = checked_weights(sample_weight, len(rows))
        with np.errstate(divide="ignore"):
            counter.add(rows, None if weights is None else np.log(weights, dtype=float), joins)
        table = counter.table(n_blocks).rename_axis(by)
        warn_of_errors(by, table.index[doubtful(table)])
        for message in describe_problems(self._problems(as_rows(rows, weights), by, barrier)):
            warn(message)
        return table if basins is None else table.assign(barrier=basins.barriers)


def _why_not_converged(state: State) -> str:
    n_iterations = len(state.lower_bounds)
    if state.failed_step:
        return (
            f"EM did not converge: iteration {n_iterations} would have lowered the log-likelihood "
            f"by {state.failed_step:.2g} nats a row, so the fit stopped before it; try another "
            "random_state= (--seed) or fewer components"
        )
    return (
        f"EM did not converge in {n_iterations} iterations; raise max_iter= (--max-iter) "
        "or tol= (--tol)"
    )


def _summarize(density: Density, names: Sequence[str]) -> pd.DataFrame:
    """Return each component's weight, and each angle's mean and circular deviation in degrees."""
    components = density.components
    # Components of many angles go one at a time, to bound memory.
    size = len(components) if components.n_angles <= MAX_QUADRATURE_ANGLES else 1
    parts = (components[start : start + size] for start in range(0, len(components), size))
    spreads = np.concatenate([with_moments(part).spreads.copy() for part in parts])
    # Tᵢᵢ = 2(1 − R), and the circular standard deviation is √(−2 log R).
    variances = spreads / 2
    deviations = np.sqrt(-2 * np.log1p(-np.minimum(variances, 1 - 1e-9)))
    columns, means = {"weight": density.weights}, density.means
    deviations /= density.multipliers
    for i, name in enumerate(names):
        columns[name] = np.degrees(means[:, i])
        columns[f"{name}_sd"] = np.degrees(deviations[:, i])
    return pd.DataFrame(columns).rename_axis("component")


def state_of(model: VonMisesMixture) -> State:
    """A fitted model's density and history, for the other packages."""
    check_is_fitted(model)
    return model._state


def _basin_labels(
    density: Density, groups: IntArray, X: FloatArray, n_jobs: int | None = 1
) -> IntArray:
    return assign(density, groups, X, n_jobs).labels
