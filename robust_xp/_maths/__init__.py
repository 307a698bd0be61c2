"""Losses, small linear algebra and random numbers, which know nothing of a fit."""
