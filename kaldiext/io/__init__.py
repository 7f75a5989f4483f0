"""Kaldi's tables and text files."""
