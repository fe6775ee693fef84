"""Writing and reading saved files and configs."""
