"""The package's exception and warning."""

import inspect
import warnings


class InputError(ValueError):
    """A file or a request cannot be used. The message names the place, the cause and a remedy."""


class TorsionmixWarning(UserWarning):
    """The result is usable, but something was left out, assumed or not reached."""


def warn(message: str, category: type[TorsionmixWarning] = TorsionmixWarning) -> None:
    """Give a `TorsionmixWarning` that points at the line which called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
