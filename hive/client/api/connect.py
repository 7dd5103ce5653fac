"""Opens the session behind a Client or an Executor."""

from hive import settings
from hive.client.api.output import ProgramOutput
from hive.client.session.session import Session
from hive.errors import InputError
from hive.wire.records import Notice


def open_session(
    address: str | None, local: bool, slots: int | None, quiet: bool = False
) -> Session:
    if not isinstance(address, str | None):
        raise TypeError(
            f"the address must be a string such as 'lab1:7420', not {address!r}. "
            "The size of an embedded hive is given as slots=N"
        )
    if local and address:
        raise InputError("local=True and an address name different hives: give one of them")
    notice = ProgramOutput(quiet).notice
    session = Session(settings.network(connect=address), "local" if local else "any", notice, slots)
    if session.why_embedded:
        text = f"using an embedded hive ({session.why_embedded})"
        notice(Notice("warning" if session.missed_a_hive else "info", text))
    return session
