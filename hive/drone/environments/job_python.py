"""Chooses the packages that a job runs with on this drone. docs/packages.md has the rules."""

import os
import shutil
import sys
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import trio

from hive.drone.environments.builder import RETRY_SECONDS, EnvironmentBuilder
from hive.drone.environments.cache import OWN_PYTHON, is_usable_python
from hive.drone.environments.contents import site_folder
from hive.drone.environments.delivery import ClientGone
from hive.drone.environments.own_packages import OwnPackages, differences
from hive.drone.environments.recipe import Recipe
from hive.drone.interpreter import Interpreter, ModuleIndex
from hive.errors import JobSetupError
from hive.packages.installed import installed_versions
from hive.packages.plan import Package, PackagePlan, requirement_name, some_of
from hive.runner.protocol import Setup
from hive.system.this_system import SYSTEM
from hive.wire.tasks import matching_python

_USE_MINE = "--packages mine (in Python, packages='mine') runs the job with yours"
_HIVE_FOLDER = str(Path(__file__).parents[3])


class PlannedInterpreter(Interpreter):
    """Follows a client's PackagePlan, before a runner starts and then as its tasks import."""

    def __init__(self, builder: EnvironmentBuilder, plan: PackagePlan, setup: Setup) -> None:
        super().__init__(Path(sys.executable))
        self._builder = builder
        self._delivery = builder.delivery
        if plan.system not in ("", SYSTEM):
            from hive.packages.other_systems import for_this_system

            plan, builder.lacking = for_this_system(plan)
        self._plan = plan
        self._setup = setup
        builder.version = setup.python or OWN_PYTHON
        self._own = self._own_packages(plan.mode in ("auto", "drone"))
        self._present: dict[str, str] = {}
        """The versions that the runner can import without asking, unless they are the drone's."""
        self._prefers_client = False
        self._differs = False
        """It runs on the drone's packages, and those are not the client's versions."""
        self._added: dict[str, str] = {}
        self._failed_at: dict[str, float] = {}
        self._causes_told: set[str] = set()
        self._lock = trio.Lock()

    async def prepare(self) -> None:
        self._delivery.forget_notices()
        plan = self._plan
        if plan.mode == "listed":
            await self._use_listed()
        elif plan.mode == "mine":
            await self._use_clients(lacking=False)
        elif plan.mode == "drone" or not await self._try_clients():
            await self._use_own()
        self.index = self._index()

    def _index(self) -> ModuleIndex:
        if self._plan.local_python and self._plan.mode != "listed":
            return ModuleIndex({}, [], _HIVE_FOLDER)
        versions = self._own.versions | self._present
        modules = {
            module: package.name
            for package in self._plan.installed
            if package.name not in self._present and versions.get(package.name) != package.version
            for module in package.modules
            if module != "cloudpickle"  # every runner has the drone's
        }
        sees_hive = self._plan.mode != "listed" or self._setup.pool
        return ModuleIndex(modules, list(self._own.folders), _HIVE_FOLDER if sees_hive else "")

    async def provide(self, name: str, for_library: bool) -> str:
        async with self._lock:
            package = self._plan.by_name().get(name)
            if package is None or name in self._added or name in self._present:
                return self._added.get(name, "")
            if not self._prefers_client and self._own.has(package):
                self._tell_differences(self._own.differences([package]))
            elif self._plan.mode == "drone":
                return ""
            elif for_library and self._differs:
                # The client's package was chosen to suit the client's versions, not the drone's.
                text = f"lacks {name}, which one of its packages looked for; {_USE_MINE}"
                self._delivery.warn(text)
            elif trio.current_time() > self._failed_at.get(name, float("-inf")) + RETRY_SECONDS:
                await self._add(package)
            return self._added.get(name, "")

    # Choosing, before the runner starts

    async def _use_listed(self) -> None:
        listed = self._plan.requirements
        recipe = Recipe(listed.constraints, listed.settings, asks_for_more=bool(self._setup.pool))
        self.python = await self._builder.build(listed.packages, recipe)
        self._present = installed_versions([site_folder(self.python.parents[1])])
        if self._setup.pool:  # values pass between the program's versions and these
            chosen = set(map(requirement_name, listed.packages))
            named = [package for package in self._plan.installed if package.name in chosen]
            self._tell_differences(differences(named, self._present), advice="")

    async def _try_clients(self) -> bool:
        """Returns whether the job now has the client's packages, as the drone lacks some."""
        plan, own = self._plan, self._own
        known, lacking = plan.by_name(), self._lacks_what_the_client_lacks()
        if lacking and plan.problem:
            self._delivery.warn(f"cannot install the project's packages: {plan.problem}")
        lacking = lacking and bool(plan.requirements.packages)
        is_short = lacking or not all(own.has(known[name]) for name in plan.wanted)
        if not (is_short or plan.local_python):
            return False
        try:
            await self._use_clients(lacking)
        except JobSetupError as error:
            if is_short:
                self._warn("runs the job on its own Python instead", error)
            self._builder.version = self._setup.python or OWN_PYTHON
            self._own = own
            return False
        return True

    def _lacks_what_the_client_lacks(self) -> bool:
        plan, own = self._plan, self._own
        program, path = plan.unknown_program, dict(self._setup.env).get("PATH")
        if program and not shutil.which(program, path=path):
            return True
        if plan.needs_all_declared:
            names = (requirement_name(each) for each in plan.requirements.packages)
            if plan.problem or not own.versions.keys() >= set(names):
                return True
        return not all(map(own.has_module, plan.unknown_modules))

    async def _use_own(self) -> None:
        plan = self._plan
        self.python = await self._builder.plain_python()
        if plan.runs_programs and plan.mode == "auto" and not plan.local_python:
            # Only in an environment of Hive's making can a program's Python ask for packages.
            scripts = self._scripts(await self._lacking(plan.installed))
            recipe = Recipe(scripts=scripts, folders=self._own.folders, asks_for_more=True)
            try:
                self.python = await self._builder.build((), recipe)
                self.path = (os.path.dirname(sys.executable),)
            except JobSetupError as error:
                self._warn("runs the job's programs without your packages", error)
        self._tell_differences(self._own.differences(plan.with_requirements(plan.wanted)))
        self._present = {
            package.name: self._own.versions[package.name]
            for package in plan.with_requirements(plan.wanted)
            if package.name in self._own.versions
        }

    async def _use_clients(self, lacking: bool) -> None:
        plan = self._plan
        # Code that needs a package which only the drone has was written for the drone's versions.
        keeps_own = any(map(self._own.has_module, plan.unknown_modules))
        if plan.local_python:
            packages, recipe = [], self._local_recipe(keeps_own)
        else:
            kept = self._kept() if keeps_own else ()
            packages = plan.with_requirements(plan.wanted, kept)
            if not keeps_own:
                self._builder.choose_version(plan, packages)
                self._own = self._own_packages(plan.mode == "auto")
            recipe = await self._builder.recipe_for(plan, packages)
            offered = await self._lacking(plan.installed) if plan.runs_programs else []
            scripts = self._scripts([*offered, *packages])
            recipe = recipe._replace(scripts=scripts, folders=self._own.folders, asks_for_more=True)
        listed = plan.requirements
        if lacking:
            others = plan.by_name().keys() - {package.name for package in recipe.fetched}
            recipe = recipe._replace(
                constraints=listed.constraints,
                settings=listed.settings,
                never_fetched=tuple(sorted(others)),
            )
        self.python = await self._builder.build(listed.packages if lacking else (), recipe)
        self._present = installed_versions([site_folder(self.python.parents[1])])
        self._prefers_client, self.inherits_python_path = not keeps_own, False
        self.path += (os.path.dirname(sys.executable),) * bool(self._own.folders)
        if keeps_own:
            used = plan.with_requirements(plan.wanted)
            self._tell_differences(self._own.differences(p for p in used if p not in packages))

    def _local_recipe(self, keeps_own: bool) -> Recipe:
        """An embedded hive sees the client's folders, and copies nothing."""
        plan = self._plan
        allowed = matching_python(plan.allowed_pythons, (plan.python,))
        if not (allowed and is_usable_python(plan.python)):
            needed = plan.allowed_pythons if not allowed else "3.11 or newer"
            raise JobSetupError(f"The job needs Python {needed}, and yours is {plan.python}.")
        same = plan.python.split(".")[:2] == OWN_PYTHON.split(".")[:2]
        if keeps_own and not same:
            raise JobSetupError(f"Your environment lacks {some_of(plan.unknown_modules)}.")
        self._builder.version = plan.python
        own = self._own.folders if same else ()
        folders = (*own, *plan.local_folders) if keeps_own else (*plan.local_folders, *own)
        self.path = (os.path.dirname(plan.local_python),)
        return Recipe(
            scripts=self._scripts(plan.installed),
            folders=tuple(dict.fromkeys(folders)),
            asks_for_more=True,
            base=plan.local_python,
        )

    # Adding a package while a task waits for its import

    async def _add(self, package: Package) -> None:
        plan, kept = self._plan, self._kept()
        packages = plan.with_requirements([package.name], {*kept, *self._present, *self._added})
        try:
            if plan.local_python:
                folders = {each.name: os.path.dirname(each.metadata) for each in packages}
            else:
                recipe = await self._builder.recipe_for(plan, packages)
                python = await self._builder.build((), recipe)
                site = str(site_folder(python.parents[1]))
                folders = dict.fromkeys((each.name for each in packages), site)
        except JobSetupError as error:
            if not isinstance(error, ClientGone):
                self._failed_at[package.name] = trio.current_time()
            self._warn(f"runs a task without your {package}, which it tried to import", error)
            return
        self._added |= folders
        required = plan.with_requirements([package.name])
        self._tell_differences(self._own.differences(p for p in required if p.name in kept))

    def _kept(self) -> Collection[str]:
        """The drone's own packages that are used in place of the client's."""
        own = self._own.versions
        return {
            package.name
            for package in self._plan.installed
            if package.name in own and package.name not in self._present
            if not self._prefers_client or own[package.name] == package.version
        }

    async def _lacking(self, packages: Iterable[Package]) -> list[Package]:
        """Looking for all that a client has can take seconds on Windows or a network disk."""
        return await trio.to_thread.run_sync(self._own.lacking, packages)

    def _scripts(self, packages: Iterable[Package]) -> tuple[tuple[str, str], ...]:
        """Those of an editable install ship in the bundle."""
        scripts = dict(each for p in packages if not p.editable for each in p.scripts)
        return tuple(sorted(scripts.items()))

    def _own_packages(self, visible: bool) -> OwnPackages:
        usable = visible and self._builder.version == OWN_PYTHON
        return OwnPackages(dict(self._setup.env), self._setup.cwd, usable)

    def _warn(self, effect: str, cause: JobSetupError) -> None:
        if str(cause) not in self._causes_told:
            self._causes_told.add(str(cause))
            self._delivery.warn(f"{effect}. {cause}")

    def _tell_differences(self, found: Sequence[str], advice: str = f"; {_USE_MINE}") -> None:
        if found:
            self._differs = True
            self._delivery.inform(f"runs the job with {', '.join(found)}{advice}")
