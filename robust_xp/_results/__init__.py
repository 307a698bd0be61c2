"""The record of a finished fit, and what is read straight from it."""
