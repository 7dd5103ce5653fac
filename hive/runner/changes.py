"""Applies a change that was seen in one value to another value of the same shape."""

from typing import Any, TypeVar

T = TypeVar("T")

_ABSENT = object()


def equal(one: object, other: object) -> bool:
    """Like `==`, but False where a task's object makes the comparison raise."""
    try:
        return one is other or bool(one == other)
    except Exception:
        return False


def apply_change(base: T, before: Any, after: Any) -> T:
    """`base`, changed as `before` was to become `after`. None of the three is modified."""
    changed: Any = after
    if equal(before, after):
        return base
    if len({type(base), type(before), type(after)}) == 1:
        if isinstance(base, tuple):
            changed = tuple(map(apply_change, base, before, after))
        elif isinstance(base, dict):
            changed = _apply_to_dict(base, before, after)
        elif isinstance(base, list):
            changed = _apply_to_list(base, before, after)
    return changed  # type: ignore[no-any-return]


def _apply_to_dict(
    base: dict[Any, Any], before: dict[Any, Any], after: dict[Any, Any]
) -> dict[Any, Any]:
    kept = {key: value for key, value in base.items() if key in after or key not in before}
    return kept | {
        key: new for key, new in after.items() if not equal(before.get(key, _ABSENT), new)
    }


def _apply_to_list(base: list[Any], before: list[Any], after: list[Any]) -> list[Any]:
    """A new item goes last if it was appended, and otherwise behind what it came to follow."""
    items = [item for item in base if (item in before) == (item in after)]
    last_old = max((at for at, item in enumerate(after) if item in before), default=-1)
    place = 0
    for at, item in enumerate(after):
        if item not in before:
            items.insert(len(items) if at > last_old else place, item)
        if item in items:
            place = items.index(item) + 1
    return items
