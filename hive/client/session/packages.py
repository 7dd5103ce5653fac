"""A job's packages on the client: their place in its Spec, and when they are sent."""

import time
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hive.bundle.build import Bundle
from hive.client.session.session import Session
from hive.packages.companions import remember_companions
from hive.packages.plan import PackagePlan
from hive.packages.planning import PackageUse, choose_packages
from hive.wire.codec import pack, unpack
from hive.wire.messages import Preparing
from hive.wire.records import Notice, PackagePiece
from hive.wire.tasks import Spec
from tasksupport._options import Options

if TYPE_CHECKING:
    from hive.client.session.package_sender import PackageSender

UNASKED_SECONDS = 5.0
UNASKED_BYTES_PER_SECOND = 20e6
"""A job that could outlive its client is sent its packages unasked, once it has run for those
seconds and as long again as they would take at this rate. By then, that adds little to its cost."""
PREPARING_SECONDS = 4.0
"""The least time between two notices about what drones are installing, however many there are."""
REPEAT_SECONDS = 30.0
"""The same, for a notice that has nothing new to say."""


def with_packages(
    spec: Spec,
    bundle: Bundle,
    options: Options,
    session: Session,
    modules: Collection[str] | None = None,
) -> Spec:
    """`modules` are those that the code is known to use, if not all that the bundle imports."""
    used = bundle.imports if modules is None else modules
    use = PackageUse(used, spec.command, spec.shell, bool(spec.pool))
    option, embedded = options.get("packages", "auto"), session.embedded is not None
    python, packages, plan = choose_packages(bundle, option, use, spec.python, embedded)
    spec = replace(spec, python=python, packages=packages)
    if plan is None:
        return spec
    digest = session.values.add(pack(plan))
    return replace(spec, package_plan=digest, blobs=(*spec.blobs, digest))


class JobPackages:
    """Decides when a job that this client has opened is sent its packages."""

    def __init__(
        self,
        session: Session,
        digest: str,
        write: Callable[[PackagePiece], None],
        unstored: Callable[[], set[str]],
    ) -> None:
        self._session = session
        self._data = Path(session.values.locate(digest)).read_bytes()
        self._write = write
        self._unstored = unstored
        self._sender: PackageSender | None = None
        self._asked: set[str] = set()
        self._closed = False

    @cached_property
    def _plan(self) -> PackagePlan:
        plan: PackagePlan = unpack(self._data, PackagePlan)
        return plan

    def send_all(self) -> None:
        """For a job that goes on without this client. Returns when all are in the job's queue."""

        def send(then: Callable[[None], None]) -> None:
            self.send(self._names(self._plan.wanted + self._plan.spare))
            then(None)

        self._session.ask(send)
        if self._sender:
            self._sender.wait_until_queued()

    # On the session's thread

    def send(self, names: Collection[str]) -> None:
        if names and not self._closed:
            from hive.client.session.package_sender import PackageSender

            if self._sender is None:
                self._sender = PackageSender(self._session, self._plan, self._write, self._unstored)
            self._sender.send(names)

    def on_asked(self, names: Collection[str]) -> None:
        """Drones repeat a question until the hive has the answer."""
        if new := set(names) - self._asked:
            self._asked |= new
            remember_companions(self._plan, new.difference(self._names(self._plan.wanted)))
            self.send(sorted(new))

    def send_wanted(self) -> None:
        self.send(self._names(self._plan.wanted))

    def send_in_time(self, is_whole: Callable[[], bool]) -> None:
        """A job that still expects items cannot finish without its client anyway."""
        world = self._session.core.world

        def check() -> None:
            if is_whole():
                self.send_wanted()
            elif not self._closed:
                world.later(UNASKED_SECONDS, check)

        def weigh() -> None:
            size = sum(package.size for package in self._plan.installed)
            world.later(size / UNASKED_BYTES_PER_SECOND, check)

        world.later(UNASKED_SECONDS, weigh)

    def close(self) -> None:
        self._closed = True
        if self._sender:
            self._sender.close()

    def _names(self, roots: Collection[str]) -> list[str]:
        plan = self._plan
        if plan.local_python or plan.mode == "drone":
            return []
        return [package.name for package in plan.with_requirements(roots)]


class PreparingNotices:
    """Passes on some of what drones say while they get a job's packages ready or move its data."""

    def __init__(self, notify: Callable[[Notice], None]) -> None:
        self._notify = notify
        self._told = ""
        self._told_at = float("-inf")

    def on_preparing(self, preparing: Preparing) -> None:
        pause = REPEAT_SECONDS if preparing.text == self._told else PREPARING_SECONDS
        if (now := time.monotonic()) - self._told_at >= pause:
            self._told_at, self._told = now, preparing.text
            self._notify(Notice("info", f"drone {preparing.drone} is {preparing.text}"))
