"""Third-party packages: which ones a job needs, and how the client's own are packed."""
