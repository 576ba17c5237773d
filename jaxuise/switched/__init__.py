"""Switched systems: a bank of filters, one for each mode, that interact through a Markov chain."""
