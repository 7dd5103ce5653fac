"""How a command that is no Python code fails."""

EXIT_ERROR = "CommandFailed"
"""The name of the error when a command ends with an exit code other than 0."""


class CommandError(Exception):
    """The command failed or could not start. It has no traceback, since no Python was running."""

    def __init__(self, name: str, message: str, code: int = 1, setup: bool = False) -> None:
        super().__init__(message)
        self.name = name
        self.code = code
        self.setup = setup
        """Another drone might do better."""
