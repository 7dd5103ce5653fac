"""The process in which user code runs. It imports nothing heavy, so it starts fast.

A drone starts `boot.py`, which enters the loop in `serve.py`. That takes each task from `inbox.py`
and has it run: a script by `execution.py`, and the call of a function by `pool_worker.py`. What a
task asks of `tasksupport` is done by `host.py`.

Most runners are forks of a process that `boot.py` has sent into `fork_server.py` instead.
"""
