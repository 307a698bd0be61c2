"""A fit with `by`: a batch whose members have labels, and rows of the table of their own."""
