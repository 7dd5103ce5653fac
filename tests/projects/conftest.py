"""End-to-end tests of users' commands, projects and packages. They belong to the slow set."""
