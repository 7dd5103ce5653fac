from dataclasses import dataclass


@dataclass
class Box:
    side: int


def volume(box, scale):
    return box.side**3 * scale["by"]
