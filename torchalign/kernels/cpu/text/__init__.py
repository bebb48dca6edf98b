"""From the bytes of a text to the ids of its symbols."""
