"""Passes over a corpus, and the one loop that schedules them."""
