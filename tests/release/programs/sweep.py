"""Squares a number. Number 2 hangs while it is recorded."""

import stage

import tasksupport

number, label = tasksupport.CurrentTask.args
stage.note_start(f"{label} {number}")
if number == 2:
    stage.hang_if_recording()
tasksupport.finalize(number * number)
