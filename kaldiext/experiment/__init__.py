"""Kaldi's folders: what each holds, how it is split into jobs, and how a stage replaces it."""
