"""Tools, under the names and options of Kaldi's programs."""
