"""Reading users' corpora, transcripts and lexicons, and matching their spellings."""
