import tasksupport

tasksupport.finalize(1 / tasksupport.CurrentTask.args[0])
