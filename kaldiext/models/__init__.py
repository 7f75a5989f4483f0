"""Acoustic models, their statistics and their updates."""
