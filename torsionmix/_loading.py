"""Open a saved model of any kind."""

from typing import Any

import torsionmix
from torsionmix._errors import InputError
from torsionmix._types import PathLike
from torsionmix.mixture.model_file import read_document

_KINDS = ("VonMisesMixture", "ConformationModel")


def load(path: PathLike) -> Any:
    """Load a model saved by this release or an earlier one.

    Parameters
    ----------
    path : path
        A JSON file, plain or gzipped, written by a model's ``save``.

    Returns
    -------
    VonMisesMixture or ConformationModel

    Raises
    ------
    InputError
        If the file is damaged, is no model, or needs a newer release.
    """
    document = read_document(path)
    if document.kind == "checkpoint":
        raise InputError(
            f"{path}: this is the checkpoint of an unfinished fit; run the same fit again to "
            "finish it, and use the model that it saves"
        )
    upgrade = f"upgrade torsionmix (this is {torsionmix.__version__})"
    if document.kind not in _KINDS:
        raise InputError(f"{path}: unknown kind of model {document.kind!r}; {upgrade}")
    model_class = getattr(torsionmix, document.kind)
    if document.version > model_class._FORMAT_VERSION:
        raise InputError(
            f"{path}: saved in format version {document.version}, which is newer than the "
            f"version {model_class._FORMAT_VERSION} read here; {upgrade}"
        )
    try:
        return model_class._from_document(document.body)
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path}: the model file is damaged ({cause}); copy or fit it again"
        ) from error
