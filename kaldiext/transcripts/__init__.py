"""People's text: corpora, transcripts, spelling and lexicons."""
