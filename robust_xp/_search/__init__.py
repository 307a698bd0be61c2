"""Fast-S: from many starts to a few finalists."""
