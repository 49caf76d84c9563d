"""What a subcommand hands back to be printed."""

from typing import Any, NamedTuple

INTERRUPTED = 130


class Outcome(NamedTuple):
    text: str
    data: Any  # what --json prints instead
    exit_code: int = 0
