"""Neural feature transforms. Applying one needs no PyTorch; training one does."""
