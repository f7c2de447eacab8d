"""Check what the user gives the estimator, and wrap its rows without copying them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from torsionmix._circle import MAX_RADIANS
from torsionmix._errors import InputError, warn
from torsionmix._threads import count_threads
from torsionmix._types import FloatArray, IntArray
from torsionmix._validation import (
    COUNT,
    COUNT_OR_AUTO,
    FLAG,
    NON_NEGATIVE,
    check_all,
    is_integer,
    one_of,
)
from torsionmix._wording import first_few
from torsionmix.distribution.size_limits import check_angle_count
from torsionmix.mixture.data.rows import Block, Rows, StreamedRows
from torsionmix.mixture.state import Settings

if TYPE_CHECKING:
    from torsionmix.mixture.data.dask_rows import DaskRows

_KEPT_TYPES = [np.float64, np.float32, np.float16]
# Weights are scaled up to average one, by a factor that must not overflow.
_LEAST_MEAN_WEIGHT = 1e-300
# A DataFrame with fewer rows is cheap to copy. By judgement.
_LONG_FRAME_ROWS = 100_000
_RULES = {
    "n_components": COUNT_OR_AUTO,
    "coupling": one_of("full", "none"),
    "tol": NON_NEGATIVE,
    "max_iter": COUNT,
    "n_init": COUNT,
    "n_average": COUNT,
    "shrinkage": FLAG,
    "warm_start": FLAG,
}


def checked_settings(parameters: dict[str, Any]) -> Settings:
    """Return the settings among the estimator's parameters, or say which is wrong."""
    check_all(parameters, _RULES)
    if parameters["n_average"] > 1 and (parameters["warm_start"] or parameters["checkpoint"]):
        raise InputError(
            "n_average (--average) makes several fits, and warm_start and checkpoint "
            "(--checkpoint) go on from one; leave out one or the other"
        )
    size = parameters["n_components"]
    return Settings(
        "auto" if size == "auto" else int(size),
        parameters["coupling"] == "full",
        bool(parameters["shrinkage"]),
        float(parameters["tol"]),
        int(parameters["max_iter"]),
        int(parameters["n_init"]),
        count_threads(parameters["n_jobs"]),
        int(parameters["n_average"]),
    )


def training_rows(X: Any, sample_weight: Any, n_jobs: int | None) -> tuple[Rows, list[str] | None]:
    """Return checked rows, and the names of their columns if these are all strings."""
    if callable(X):
        X = _streamed(X, n_jobs)
    elif isinstance(X, Iterator):
        raise InputError(
            "X can be read only once, and a fit takes many passes; give a function that yields "
            'the batches anew, as in lambda: (t[["phi", "psi"]] for t in iter_table(path))'
        )
    if is_out_of_core(X):
        rows = as_rows(X, sample_weight, n_jobs)
        names = _names(rows.columns)
    else:
        _refuse_text_columns(X)
        names = _names(getattr(X, "columns", None))
        X = _as_array(X, partial(check_array, input_name="X"))
        rows = as_rows(X, checked_weights(sample_weight, len(X)), n_jobs)
    check_angle_count(rows.n_angles)
    summary = rows.summary
    if not summary.n_rows:
        raise InputError("X has no rows; a fit needs at least one")
    _check_weights(summary.min_weight, summary.total_weight)
    if summary.total_weight < _LEAST_MEAN_WEIGHT * summary.n_rows:
        raise InputError(
            f"sample_weight sums to {summary.total_weight:.3g}, which is too near zero; "
            "divide the weights by their largest"
        )
    if not summary.n_observed.all():
        absent = [_label(int(i), names) for i in np.flatnonzero(summary.n_observed == 0)]
        raise InputError(
            f"{', '.join(absent)}: missing (NaN) in every row, so there is nothing to fit; "
            "choose only angles that these rows have"
        )
    if len(apart := np.argwhere(~summary.meet)):
        one, other = (_label(int(i), names) for i in apart[0])
        warn(
            f"{one} and {other} never share a row, so the fit cannot tell how they go together; "
            "if they are angles of the same frames, put them side by side, and otherwise fit "
            "them separately"
        )
    _check_range(summary.minimum, summary.maximum, names)
    return rows, names


def _streamed(
    read_batches: Callable[[], Iterable[Any]], n_jobs: int | None, names: list[str] | None = None
) -> StreamedRows:
    """The rows of a function that yields batches. The first batch sets the columns."""

    def pairs() -> Iterator[tuple[Any, Any]]:
        both = (batch if isinstance(batch, tuple) else (batch, None) for batch in read_batches())
        return ((X, weights) for X, weights in both if len(X))

    def as_array(X: Any) -> FloatArray:
        _refuse_text_columns(X)
        return _as_array(X, partial(check_array, input_name="X"))

    first, first_weights = next(pairs(), (None, None))
    if first is None:
        raise InputError("X has no rows; a fit needs at least one")
    first = _named_columns(first, names)
    names, n_angles = _names(getattr(first, "columns", None)), as_array(first).shape[1]
    is_weighted = first_weights is not None

    def read_blocks() -> Iterator[Block]:
        n_batches = 0
        for n_batches, (batch, weights) in enumerate(pairs(), 1):
            X = as_array(_named_columns(batch, names))
            if X.shape[1] != n_angles or (weights is not None) != is_weighted:
                raise InputError(
                    f"batch {n_batches} of X differs from the first, which has {n_angles} angles "
                    f"and {'' if is_weighted else 'no '}weights; give every batch the same"
                )
            yield X, _weights_of_rows(weights, len(X)) if is_weighted else None
        if not n_batches:
            raise InputError("X gave no rows when called again; it must yield its batches anew")

    return StreamedRows(read_blocks, n_angles, names, n_jobs)


def checked_names(names: Any, n_angles: int) -> list[str] | None:
    """Return the names that were given for a model's angles as a list."""
    if names is None:
        return None
    listed = _names(names) if np.ndim(names) == 1 else None
    if listed is None or len(listed) != n_angles:
        raise InputError(f"feature_names must be {n_angles} strings, one per angle, not {names!r}")
    return listed


def known_symmetric_angles(X: Any) -> list[str] | None:
    """The angles that a table of frames says are symmetric, or None if it does not say."""
    attributes = X.attrs if isinstance(X, pd.DataFrame) else {}
    return attributes.get("symmetric_angles")


def checked_symmetric(
    symmetric: Any, names: list[str] | None, n_angles: int, known: list[str] | None = None
) -> tuple[int, ...]:
    """Return the columns of the angles that are to be folded. "auto" stands for the ``known``."""
    if symmetric is None:
        return ()
    if isinstance(symmetric, str) and symmetric == "auto":
        if known is None:
            raise InputError(
                'symmetric="auto" needs frames that know their residues, as from frame_table; '
                'otherwise name the angles, as in symmetric=["chi2"]'
            )
        return tuple(i for i, name in enumerate(names or ()) if name in known)
    columns = set()
    for angle in symmetric if np.ndim(symmetric) == 1 else [symmetric]:
        if isinstance(angle, str) and names and angle in names:
            columns.add(names.index(angle))
        elif is_integer(angle) and 0 <= angle < n_angles:
            columns.add(int(angle))
        else:
            named = f"one of {first_few(names, 8)}, or " if names else ""
            raise InputError(
                f"symmetric (--symmetric) has {angle!r}, which is not among the angles; give "
                f"{named}a position from 0 to {n_angles - 1}"
            )
    return tuple(sorted(columns))


def scoring_rows(estimator: BaseEstimator, X: Any) -> FloatArray:
    """Return the model's columns of ``X``, in its order, found by name if both have names."""
    names = _names(getattr(estimator, "feature_names_in_", None))
    X = _named_columns(X, names)
    if is_dask(X):
        X = X.compute()
    _refuse_text_columns(X)
    with warnings.catch_warnings():
        # Arrays are how draws come back, and their columns are in the model's order.
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        X = _as_array(X, partial(validate_data, estimator, reset=False))
    # An array is scanned far faster whole than by columns, which only a complaint needs.
    if isinstance(X, FrameView) or not np.abs(_extremes(X)).max() <= MAX_RADIANS:
        columns = X.arrays if isinstance(X, FrameView) else X.T
        minimum, maximum = np.transpose([_extremes(column) for column in columns])
        _check_range(minimum, maximum, names)
    return X


def remote_scoring_rows(estimator: BaseEstimator, X: Any) -> "DaskRows":
    """Do for a Dask collection what ``scoring_rows`` does, and leave its rows where they are."""
    from torsionmix.mixture.data.dask_rows import DaskRows

    names = _names(getattr(estimator, "feature_names_in_", None))
    rows = DaskRows(_named_columns(X, names))
    if not rows.summary.n_rows:
        raise InputError("X has no rows; give at least one")
    # Its ranges stand for it in the checks of shape and units.
    scoring_rows(estimator, np.stack([rows.summary.minimum, rows.summary.maximum]))
    return rows


def model_rows(estimator: BaseEstimator, X: Any, sample_weight: Any, n_jobs: int | None) -> Rows:
    """Return the model's columns of anything that can be fitted, without copying the rows."""
    names = _names(getattr(estimator, "feature_names_in_", None))
    if callable(X):
        X = _streamed(X, n_jobs, names)
    if not is_out_of_core(X):
        X = scoring_rows(estimator, X)
        return as_rows(X, checked_weights(sample_weight, len(X)), n_jobs)
    rows = as_rows(X if isinstance(X, Rows) else _named_columns(X, names), sample_weight, n_jobs)
    scoring_rows(estimator, np.zeros((1, rows.n_angles)))  # checks the number of angles
    return rows


def _named_columns(X: Any, names: list[str] | None) -> Any:
    given = [name for name in getattr(X, "columns", []) if isinstance(name, str)]
    if not (names and given) or list(X.columns) == names:
        return X
    if absent := [name for name in names if name not in given]:
        raise InputError(
            f"X lacks {', '.join(absent)}: the model's feature names are {', '.join(names)}, "
            f"and X has {', '.join(given)}; add a column of NaN to integrate an angle out"
        )
    _names([name for name in given if name in names])  # refuses an angle that comes twice
    return X[names]


def _with_nan(X: Any) -> Any:
    """Turn masked entries and pandas' NA into NaN."""
    if isinstance(X, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(X), np.nan, X.data)
    if isinstance(X, pd.DataFrame) and any(map(pd.api.types.is_object_dtype, X.dtypes)):
        return X.where(X.notna(), np.nan)
    return X


@contextmanager
def _as_input_error() -> Iterator[None]:
    """Raise what scikit-learn finds wrong with an array as an `InputError`, in its own words."""
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def _as_array(X: Any, check: Callable[..., FloatArray]) -> Any:
    """Pass ``X`` through one of scikit-learn's checks; of a long DataFrame, only the first row."""
    X = _with_nan(X)
    is_long = is_long_frame(X)
    with _as_input_error():
        array = check(X.iloc[:1] if is_long else X, dtype=_KEPT_TYPES, ensure_all_finite=False)
    return FrameView(X) if is_long else array


def _extremes(values: FloatArray) -> tuple[float, float]:
    return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)


def _names(columns: Any) -> list[str] | None:
    if columns is None or not all(isinstance(name, str) for name in columns):
        return None
    names = [str(name) for name in columns]
    if len(set(names)) < len(names):
        raise InputError(f"X has columns of the same name ({', '.join(names)}); rename them")
    return names


def _label(column: int, names: Sequence[str] | None) -> str:
    return f"column {names[column] if names else column}"


def _refuse_text_columns(X: Any) -> None:
    if isinstance(X, pd.DataFrame):
        kinds = {name: pd.api.types.infer_dtype(column) for name, column in X.items()}
        text = [str(name) for name, kind in kinds.items() if kind in ("string", "categorical")]
        if text:
            raise InputError(
                f"X has columns of text ({', '.join(text)}); pass only the columns of angles, "
                "as in table[['phi', 'psi']]"
            )


def checked_weights(sample_weight: Any, n_rows: int) -> FloatArray | None:
    if sample_weight is None:
        return None
    weights = _weights_of_rows(sample_weight, n_rows)
    _check_weights(weights.min(), weights.sum(dtype=float))
    return weights


def _weights_of_rows(sample_weight: Any, n_rows: int) -> FloatArray:
    if isinstance(sample_weight, Real):
        sample_weight = np.broadcast_to(float(sample_weight), n_rows)
    with _as_input_error():
        weights = check_array(
            sample_weight, dtype=_KEPT_TYPES, ensure_2d=False, input_name="sample_weight"
        )
    if weights.shape != (n_rows,):
        raise InputError(
            f"sample_weight must have one value per row, shape ({n_rows},), not {weights.shape}"
        )
    return weights


def _check_weights(least: float, total: float) -> None:
    if not (least >= 0 and np.isfinite(total)):
        raise InputError("sample_weight must be finite and non-negative")
    if total == 0:
        raise InputError("sample_weight is zero in every row; at least one weight must be positive")


def _check_range(minimum: FloatArray, maximum: FloatArray, names: Sequence[str] | None) -> None:
    sizes = np.nan_to_num(np.fmax(-minimum, maximum), nan=0, posinf=np.inf)
    column = int(sizes.argmax())
    if np.isinf(sizes[column]):
        raise InputError(f"{_label(column, names)} holds infinity; mark a missing angle with NaN")
    if sizes[column] > MAX_RADIANS:
        warn(
            f"{_label(column, names)} runs from {minimum[column]:.4g} to {maximum[column]:.4g}, "
            "which looks like degrees, but angles are taken as radians; convert with np.radians"
        )


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__")


def is_out_of_core(X: Any) -> bool:
    """Say whether ``X`` is a source that must not be turned into one array."""
    return isinstance(X, Rows) or is_dask(X)


def as_rows(X: Any, sample_weight: Any = None, n_jobs: int | None = None) -> Rows:
    """Wrap a validated array or memory map, or a Dask array or DataFrame, without copying it."""
    if isinstance(X, Rows):
        if sample_weight is not None:
            raise InputError("streamed rows carry their own weights; leave sample_weight out")
        return X
    if is_dask(X):
        from torsionmix.mixture.data.dask_rows import DaskRows

        return DaskRows(X, sample_weight)
    return StreamedRows(lambda: [(X, sample_weight)], X.shape[1], n_jobs=n_jobs)


def is_long_frame(X: Any) -> bool:
    """Say whether ``X`` is a DataFrame of plain floats that is worth reading in place."""
    return (
        isinstance(X, pd.DataFrame)
        and len(X) >= _LONG_FRAME_ROWS
        and all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in X.dtypes)
    )


class FrameView:
    """A long DataFrame, read as an array would be without first copying its columns into one."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.shape = frame.shape
        self.arrays = [column.to_numpy() for _, column in frame.items()]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | IntArray) -> FloatArray:
        return np.stack([values[rows] for values in self.arrays]).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        return np.asarray(self[:], dtype)
