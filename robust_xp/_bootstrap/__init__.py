"""The bootstrap. A replicate is a row of counts, or of signs, over the shared X."""
