"""What is behind `tasksupport.space`.

`task` is one task's side. It describes tuples with `fields`, and names them with `fout_names`.
`table` keeps them: in the job's home, or under plain Python in `plain`, where tasks take `turns`.
"""
