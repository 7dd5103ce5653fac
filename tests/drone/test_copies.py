"""How the outcomes of a task's copies are compared."""

from unittest.mock import Mock

import pytest

from hive.drone.core.subtasks import copies
from hive.wire.tasks import Failure, Outcome, Task, TaskOptions, root_id


@pytest.mark.parametrize("failing", [1, 2])
def test_a_warning_says_if_the_output_is_from_a_copy_that_failed(failing):
    local = Mock(task=Task(root_id(0), b""), options=TaskOptions(copies=2))
    failure = Failure("error", "ValueError", "")
    outcomes = [
        Outcome(copy.id, failure=failure) if copy.copy == failing else Outcome(copy.id, b"1")
        for copy in copies.copies_of(local)
    ]
    assert copies.compare(local, outcomes) == Outcome(root_id(0), b"1")
    text, _ = local.job.reporter.notice.call_args.args
    is_muted = [copy.muted for copy in copies.copies_of(local)][failing - 1]
    assert text.endswith("those of a copy that failed") != is_muted
