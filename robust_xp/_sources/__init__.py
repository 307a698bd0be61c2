"""Tables that are not in memory: files, folders, queries and streams. Each is read once.

1. `opening` recognises the source, and finds the names of its columns.
2. `files` or `arrow` gives the columns in use, a `Part` at a time.
3. `copying` writes the parts to a working copy, which is a table like any other.
"""
