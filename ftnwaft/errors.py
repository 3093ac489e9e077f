"""The one exception for a user's mistake."""


class InputError(ValueError):
    """A setting, argument or file that cannot be used. The message names it and says what is allowed."""
