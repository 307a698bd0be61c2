"""The estimators, one in each file. Begin at `estimator.py`."""
