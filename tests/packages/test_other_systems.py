"""A plan from a Windows client, as a Linux drone reads it."""

import pytest
from msgspec.structs import replace

from hive.packages.other_systems import for_this_system
from hive.packages.plan import Package, PackagePlan

TOOL = Package(
    "tool",
    "1",
    "",
    requires=("both", "plain", "pywin32"),
    requires_by_system=(
        "pywin32; sys_platform == 'win32'",
        "both>=2; os_name == 'nt'",
        "both; os_name != 'nt'",
        "spare; platform_system == 'Linux'",
        "uvloop>=1; sys_platform != 'win32'",
    ),
)
OTHERS = tuple(Package(name, "1", "") for name in ("both", "plain", "pywin32", "spare"))
PLAN = PackagePlan("auto", "3.13.0", installed=(TOOL, *OTHERS), system="windows")


def test_a_package_requires_what_this_system_needs():
    plan, lacking = for_this_system(PLAN)
    assert plan.by_name()["tool"].requires == ("both", "plain", "spare")
    assert lacking == {"tool": ["uvloop>=1"]}


@pytest.mark.parametrize(
    "plan",
    [
        replace(PLAN, has_own_index=True),
        replace(PLAN, indexes=("https://lab.invalid/simple",)),
        replace(PLAN, installed=(replace(TOOL, origin="a path"), *OTHERS)),
    ],
)
def test_what_a_private_package_requires_is_not_fetched_by_name(plan):
    assert for_this_system(plan)[1] == {}
