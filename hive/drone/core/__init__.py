"""The drone's logic. It does no I/O, so the simulator can run it."""
