"""Where rows live, and the one pass over them."""
