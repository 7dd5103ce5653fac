"""Hive's script: it runs one function of steps.py, which is named by its second argument."""

import steps

import tasksupport


class Subtasks:
    """Builds a graph of handles."""

    def spawn(self, step, first, *rest):
        return tasksupport.spawn("hive_task.py", first, step.__name__, *rest)

    def spawn_parts(self, count, step, *args):
        whole = tasksupport.spawn("hive_task.py", step.__name__, "in parts", *args)
        return [self.spawn(steps.pick, whole, index) for index in range(count)]

    def gather(self, handles):
        return [handle.result() for handle in handles]


match tasksupport.CurrentTask.args:
    case [None, name, *rest]:
        tasksupport.finalize(getattr(steps, name)(Subtasks(), *rest))
    case [name, "in parts", *rest]:
        tasksupport.finalize([tasksupport.share(part) for part in getattr(steps, name)(*rest)])
    case [first, name, *rest]:
        tasksupport.finalize(getattr(steps, name)(first, *rest))
