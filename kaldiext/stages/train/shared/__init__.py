"""What the training stages have in common."""
