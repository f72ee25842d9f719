"""Every refusal is an `SDEValueError`, and also the built-in error that sdeint gives, if any."""


class Error(Exception):
    """The base of the drop-in's errors."""


class SDEValueError(Error):
    """The arguments do not describe an equation that can be solved."""


class BadValue(SDEValueError, ValueError):
    pass


class BadType(SDEValueError, TypeError):
    pass


class NotAnArray(SDEValueError, AttributeError):
    pass


class BadAxes(SDEValueError, IndexError):
    pass
