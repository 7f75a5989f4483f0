"""fMPE: the transform, its Gaussian selection, its gradient statistics and its update."""
