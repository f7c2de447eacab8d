"""The package's exception and warning."""


class InputError(ValueError):
    """A file or a request cannot be used. The message names the place, the cause and a remedy."""


class TorsionmixWarning(UserWarning):
    """The result is usable, but something was left out, assumed or not reached."""
