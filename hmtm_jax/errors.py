"""The errors and warnings that the package raises on purpose."""


class InputError(ValueError):
    """Data or options that cannot be used. The message names the cause and the remedy."""


class HMTMWarning(UserWarning):
    """Something about the data or the fit that the user should act on."""


class RunWarning(HMTMWarning):
    """A failure that a run has survived. No result records its cause, so the command shows it at once."""
