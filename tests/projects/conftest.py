"""End-to-end tests of users' commands, projects and packages. They belong to the slow set."""

from tests.standing import shared, standing_hive

__all__ = ["shared", "standing_hive"]
