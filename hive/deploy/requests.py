"""What `hive up` asks of the Hive that it has installed on a host, and the answers."""

from msgspec import Struct


class HostSettings(Struct, frozen=True):
    """What the user wants of every host."""

    key: str
    replace_key: bool
    flags: dict[str, list[str]]
    """By role. A role that is missing keeps the flags that it has."""
    variables: dict[str, str]
    """The other variables stay as they are. An empty one is removed."""


class PrepareHost(Struct, tag=True):
    """Checks the flags and stores the key. Answered by PreparedHost."""

    settings: HostSettings


class PreparedHost(Struct):
    """What runs on a host before its nodes are started."""

    has_overlord: bool
    had_overlord: bool
    """It had one when it was last taken down."""
    notices: list[str]


class StartNode(Struct, tag=True):
    """Installs a service, unless it already runs just so. Answered by StartedNode."""

    settings: HostSettings
    role: str


class StartedNode(Struct):
    """A node that runs on a host."""

    name: str
    address: str
    change: str
    """What was done to it, in a word."""
    starts: str
    why_not: str
    """Why it does not start by itself, if `starts` is empty."""


class WaitForDrone(Struct, tag=True):
    """Answered by the drone's name, which is empty if it has met no overlord by then."""

    seconds: float


class LookAtHive(Struct, tag=True):
    """Waits for these nodes to be in the hive. Answered by the names of all that are."""

    settings: HostSettings
    names: list[str]
    seconds: float


class ReadLog(Struct, tag=True):
    """Answered by the last line of a node's log."""

    role: str


class TidyHost(Struct, tag=True):
    """Links the `hive` command to this release, and deletes those that nothing uses."""


Step = PrepareHost | StartNode | WaitForDrone | LookAtHive | ReadLog | TidyHost
