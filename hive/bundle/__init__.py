"""The code and data that ship with a job. Start with `build`."""
