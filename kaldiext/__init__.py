"""Discriminative training for Kaldi GMM-HMM systems."""
