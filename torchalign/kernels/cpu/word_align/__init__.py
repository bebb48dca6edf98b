"""Word alignment: the E steps, their sparse tables, and the search of Models 3 to 5."""
