"""Sizes beyond which fedcp refuses at once. Each lies well above real use."""

__all__ = [
    "MAX_ANSWER_LENGTH",
    "MAX_BINS",
    "MAX_CLASSES",
    "MAX_GROUPS",
    "MAX_LOCAL_STEPS",
    "MAX_MESSAGE_BYTES",
    "MAX_NAME_LENGTH",
    "MAX_ROUNDS",
    "MAX_ROWS",
    "MAX_ROWS_PER_PERSON",
    "MAX_SITES",
]

MAX_ROWS = 100_000_000  # in one file, or at one site
MAX_CLASSES = 10_000
MAX_GROUPS = 64
MAX_SITES = 10_000
MAX_BINS = 256
MAX_ROUNDS = 10_000
MAX_LOCAL_STEPS = 100
MAX_ROWS_PER_PERSON = 1_000
MAX_NAME_LENGTH = 200  # characters in the name of a site or a class
MAX_ANSWER_LENGTH = 1_000_000  # numbers in one answer
MAX_MESSAGE_BYTES = 32 * 2**20
