"""Each of its copies has a different id, and so a different result."""

import tasksupport

tasksupport.finalize(tasksupport.CurrentTask.id)
