"""What an overlord does for a job only while it is that job's home. Start at `home`."""
