"""The errors and warnings that fedcp raises on purpose.

The command line prints a `FedcpError` as one message, with no traceback.
"""

import warnings

__all__ = [
    "BudgetError",
    "FedcpError",
    "FedcpWarning",
    "InputError",
    "LedgerError",
    "ProtocolError",
    "RefusalError",
    "SolverError",
    "TooFewRowsWarning",
]


class FedcpError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(FedcpError, ValueError):
    """A file, array or setting is not usable."""


class SolverError(FedcpError, RuntimeError):
    """A numerical solve failed or was too inaccurate to use."""


class LedgerError(FedcpError):
    """A site's ledger cannot be read or written, so the site must not answer."""


class RefusalError(FedcpError):
    """A site declines a request. The reason depends on public values only."""


class BudgetError(RefusalError):
    """A release would pass the site's budget. Nothing was charged."""


class ProtocolError(FedcpError):
    """The federation cannot finish its run."""


class FedcpWarning(UserWarning):
    """Base of every warning that fedcp issues."""


class FedcpNote(FedcpWarning):
    """No doubt, but a choice that fedcp made for the user, and shows."""


class TooFewRowsWarning(FedcpWarning):
    """The rows cannot support a finite threshold, so it is infinite."""


def note(message: str) -> None:
    """Issue a `FedcpNote`."""
    warnings.warn(message, FedcpNote, stacklevel=2)


def warn(message: str) -> None:
    """Issue a `FedcpWarning`."""
    warnings.warn(message, FedcpWarning, stacklevel=2)
