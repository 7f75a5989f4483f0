"""The HTML page on how training and decoding went."""
