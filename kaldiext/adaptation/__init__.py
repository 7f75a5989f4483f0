"""Speaker adaptation, and projections of the features, by maximum likelihood."""
