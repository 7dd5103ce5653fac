from tests.standing import shared, standing_hive

__all__ = ["shared", "standing_hive"]
