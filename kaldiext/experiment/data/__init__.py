"""Kaldi's data folders: their tables, their audio and their features."""
