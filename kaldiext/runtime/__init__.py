"""Threads, cluster jobs, the journal, progress bars and options."""
