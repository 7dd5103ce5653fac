"""What people are told of jobs and tasks, on a terminal and in the dashboard alike."""
