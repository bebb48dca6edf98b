"""What a back end is asked, and what it answers: recurrences, batches, chains and automata."""
