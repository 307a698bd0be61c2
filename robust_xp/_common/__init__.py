"""Statuses, labels, option checks and progress: what every layer may use."""
