"""The training driver, which leads from input folders to a finished experiment."""
