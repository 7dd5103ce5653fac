"""A task's checkpoints. A runner imports this only for a task that uses them.

`task_checkpoints` restores the last one and makes new ones, with the task's written `files`. It
leaves them in `slots`, from which the drone takes them. `layout` is their format.
"""
