"""What keeps a fit right on awkward data: rare levels, and distant values in a column."""
