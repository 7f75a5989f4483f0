"""Reading the acoustic models of Montreal Forced Aligner (MFA)."""
