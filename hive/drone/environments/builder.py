"""Builds the environments of one runner from the packages that a client has."""

import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path

import trio
from msgspec.structs import replace

from hive.drone.environments.cache import OWN_PYTHON, CannotInstall, Environments
from hive.drone.environments.delivery import Delivery
from hive.drone.environments.recipe import Recipe
from hive.errors import JobSetupError, NoRoomForJob
from hive.packages.plan import Package, PackagePlan, some_of
from hive.wire.tasks import matching_python
from hive.wire.world import Action

RETRY_SECONDS = 30.0
"""A package that could not be had is not tried again sooner: a library may look for it often."""


class EnvironmentBuilder:
    """Decides which of the client's packages are copied and which fetched, and installs them."""

    def __init__(
        self, environments: Environments, delivery: Delivery, used: set[Path], on_no_room: Action
    ) -> None:
        """It adds to `used` the interpreter of each environment that the runner depends on."""
        self.delivery = delivery
        self.version = OWN_PYTHON
        """That of the runner's Python."""
        self.lacking: dict[str, list[str]] = {}
        """By package, what it requires on this system and the client does not have."""
        self._environments = environments
        self._used = used
        self._on_no_room = on_no_room
        self._failed_fetch: tuple[set[Package], JobSetupError | None, float] = set(), None, 0.0
        """An index that is out of reach takes many seconds to give up on, each time."""

    def choose_version(self, plan: PackagePlan, packages: Sequence[Package]) -> None:
        """Another of the drone's Pythons may suit the client's files where this one does not."""
        from hive.drone.environments.fit import fits

        for version in (self.version, *self._environments.pythons()):
            allowed = version == self.version or matching_python(plan.allowed_pythons, (version,))
            if allowed and all(fits(package, plan, version) for package in packages):
                self.version = version
                return

    async def recipe_for(self, plan: PackagePlan, packages: Sequence[Package]) -> Recipe:
        from hive.drone.environments.fit import check_may_fetch, fits

        fetched = [package for package in packages if not fits(package, plan, self.version)]
        for package in fetched:
            check_may_fetch(package, plan, self.version)
        copied = {package.name: package for package in packages if package not in fetched}
        if unknown := [package for package in copied.values() if not package.fingerprint]:
            async with self.delivery.reporting(f"asking for {some_of(unknown)}"):
                for stored in await self.delivery.locate(unknown):
                    fingerprint = hashlib.sha256(" ".join(stored.blobs).encode()).hexdigest()
                    copied[stored.name] = replace(copied[stored.name], fingerprint=fingerprint)
        others = plan.by_name().keys() - {package.name for package in fetched} if fetched else ()
        return Recipe(
            copied=tuple(copied.values()),
            fetched=tuple(fetched),
            never_fetched=tuple(sorted(others)),
        )

    async def plain_python(self) -> Path:
        """The drone's own, or an empty environment on another version."""
        return (
            Path(sys.executable) if self.version == OWN_PYTHON else await self.build((), Recipe())
        )

    async def build(self, packages: tuple[str, ...], recipe: Recipe) -> Path:
        """Returns the environment's interpreter."""
        packages += tuple(line for p in recipe.copied for line in self.lacking.get(p.name, ()))
        names = some_of([*packages, *recipe.fetched, *recipe.copied]) or "an environment"
        unfit, error, failed_at = self._failed_fetch
        if (
            error
            and unfit <= set(recipe.fetched)
            and trio.current_time() < failed_at + RETRY_SECONDS
        ):
            raise error
        try:
            async with self.delivery.reporting(f"installing {names}"):
                copy = self.delivery.copy
                python = await self._environments.build(self.version, packages, recipe, copy)
        except NoRoomForJob:
            self._on_no_room()
            raise
        except CannotInstall as cause:
            if not recipe.fetched or packages:
                raise
            error = JobSetupError(
                f"Your files of {some_of(recipe.fetched)} are built for {recipe.fetched[0].tags[0]}"
                f", so the drone needs wheels for its system and Python {self.version}. {cause}"
            )
            self._failed_fetch = set(recipe.fetched), error, trio.current_time()
            raise error from cause
        self._used.add(python)
        return python
