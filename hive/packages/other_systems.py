"""Adapts a plan to a drone of another system, where packages may require other packages."""

from contextlib import suppress

from msgspec.structs import replace
from packaging.requirements import Requirement

from hive.packages.metadata import applies
from hive.packages.plan import Package, PackagePlan, canonical
from hive.system.this_system import SYSTEM


def for_this_system(plan: PackagePlan) -> tuple[PackagePlan, dict[str, list[str]]]:
    """Also returns, by package, what it requires here and the client does not have.

    That leaves out what might not be in the public index, where a stranger could own the name.
    """
    known, lacking = plan.by_name(), dict[str, list[str]]()
    uses_public_index = not (plan.indexes or plan.has_own_index)

    def adapted(package: Package) -> Package:
        named, needed = set(), {}
        for line in package.requires_by_system:
            with suppress(ValueError):
                requirement = Requirement(line)
                named.add(name := canonical(requirement.name))
                if applies(requirement, plan.python):
                    needed[name] = requirement
        if uses_public_index and not package.origin:
            unknown = (each for name, each in needed.items() if name not in known and not each.url)
            lacking[package.name] = [f"{each.name}{each.specifier}" for each in unknown]
        requires = (set(package.requires) - named) | (needed.keys() & known.keys())
        return replace(package, requires=tuple(sorted(requires)))

    installed = tuple(adapted(p) if p.requires_by_system else p for p in plan.installed)
    return replace(plan, installed=installed, system=SYSTEM), lacking
