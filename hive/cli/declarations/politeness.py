"""The options by which a drone gives way to the owner of its machine."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

from hive.cli.flags import Flag, duration
from hive.errors import InputError

if TYPE_CHECKING:
    from hive.drone.politeness import Politeness

_sharing = partial(Flag, rich_help_panel="Sharing the machine")


@dataclass
class PolitenessFlags:
    """A group of options of `hive drone`, and of `hive overlord` for the drone of `--slots`."""

    nice: Annotated[
        int,
        _sharing(
            metavar="N",
            min=0,
            max=19,
            envvar="HIVE_NICE",
            help="Tasks' niceness, for the CPU and the disk. 0 leaves their priority alone.",
        ),
    ] = 10
    when_idle: Annotated[
        bool, _sharing("--when-idle", help="Pause while somebody is using this machine.")
    ] = False
    idle_after: Annotated[
        str | None,
        _sharing(metavar="TIME", help="It is idle after this long with no input. [default: 1m]"),
    ] = None
    idle_load: Annotated[
        float | None,
        _sharing(metavar="CORES", help="It is idle while others use no more CPU. [default: 0.5]"),
    ] = None
    suspend_for: Annotated[
        str | None,
        _sharing(
            metavar="TIME",
            help="Hand suspended tasks back after this long. [default: as long as they have run, "
            "from 30s to 10m]",
        ),
    ] = None

    def resolve(self) -> "Politeness":
        from hive.drone.politeness import IdleRules, Politeness

        if not self.when_idle:
            for name in ("idle_after", "idle_load", "suspend_for"):
                if getattr(self, name) is not None:
                    raise InputError(f"--{name.replace('_', '-')} needs --when-idle")
            return Politeness(self.nice)
        after, load, suspend_for = IdleRules.after, IdleRules.load, None
        if self.idle_after is not None and (after := duration("--idle-after", self.idle_after)) < 2:
            raise InputError("--idle-after takes at least 2s, as input is looked at once a second")
        if self.idle_load is not None and not (load := self.idle_load) > 0:
            raise InputError(f"--idle-load takes a number of cores above 0, not {load:g}")
        if self.suspend_for is not None:
            suspend_for = duration("--suspend-for", self.suspend_for)
        return Politeness(self.nice, IdleRules(after, load, suspend_for))
