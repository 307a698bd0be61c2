"""The public functions and classes. Tables become arrays here."""
