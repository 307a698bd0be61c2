"""Functions of a fit's result: statistics, tests, intervals and cautions."""
