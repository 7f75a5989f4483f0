"""The passes that training runs over a corpus."""
