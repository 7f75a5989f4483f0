"""One module for each command that works on folders: options, checks and a list of steps."""
