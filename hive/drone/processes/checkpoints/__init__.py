"""Takes tasks' checkpoints from their runners' folders."""
