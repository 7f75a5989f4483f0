"""Decoding folders: their lattices, scores and CTM files."""
