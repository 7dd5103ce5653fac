"""What a drone says only for people to see. No task depends on it."""
