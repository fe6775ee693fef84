"""To be filled."""

COMMANDS: tuple = ()
