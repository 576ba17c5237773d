"""The description of a system, and what follows from it without a record."""
