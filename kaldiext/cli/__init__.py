"""The kaldiext command."""
