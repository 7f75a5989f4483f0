"""Aligning recordings with their text: the passes, and what is made of their results."""
