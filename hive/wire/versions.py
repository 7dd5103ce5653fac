"""Tells users which release of Hive speaks which version of the protocol."""

from hive import __version__
from hive.wire import codec

_EARLIER_RELEASES = {1: "0.1.0"}
"""By protocol version. Add the outgoing one whenever that version rises."""


def mismatch(node: object, theirs: int) -> str:
    """Why this machine cannot talk to a node that speaks another version of the protocol."""
    ours = codec.PROTOCOL_VERSION
    release = _EARLIER_RELEASES.get(theirs)
    other = f"Hive {release}" if release else f"{'a newer' if theirs > ours else 'an older'} Hive"
    return (
        f"{node} runs {other} (protocol {theirs}) and this machine Hive {__version__} "
        f"(protocol {ours}): install the same release on both"
    )
