"""Runs Python on stand-ins for its numbers, and keeps the graph of what it does with them."""
