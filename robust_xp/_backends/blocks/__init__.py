"""Arrays on the host that are read a block of rows at a time: from a file, or from sparse form."""
