"""Counts the words of a file. The file b.txt fails while it is recorded."""

from pathlib import Path

import stage

import tasksupport

path = Path(tasksupport.CurrentTask.args[0])
stage.note_start(f"count {path.name}")
if path.name == "b.txt":
    stage.fail_if_recording()
tasksupport.finalize(len(path.read_text(encoding="utf-8").split()))
