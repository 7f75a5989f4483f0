"""The training loop, with its state, checkpoints, held-out control, passes and steps."""
