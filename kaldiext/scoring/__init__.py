"""Error rates, confusion networks and word times."""
