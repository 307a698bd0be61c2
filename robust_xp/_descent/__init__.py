"""From a start to a root of the estimating equations."""
