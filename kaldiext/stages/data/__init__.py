"""Stages that check, mend, cut and join data folders."""
