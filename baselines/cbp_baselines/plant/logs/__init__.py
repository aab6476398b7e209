"""Reading a wear log as people save it: the file, its numbers and dates, and its units' lives."""
