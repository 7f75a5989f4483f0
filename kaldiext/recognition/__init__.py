"""Decoding and aligning as lists of passes, for recordings, data folders and single arrays."""
