"""Levels of factors, and other rare directions, in any coding."""
