"""Utterances in shards: loading, the cache, perturbation, and running passes over them."""
