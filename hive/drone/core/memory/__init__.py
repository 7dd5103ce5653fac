"""How a drone shares out its memory, and what it does when that runs short."""
