"""The error that users can mend."""


class InputError(ValueError):
    """A file, array or setting that cannot be used. Its one line gives the cause and a way out."""
