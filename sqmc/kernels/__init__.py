"""Compiled array loops. Private: nothing here is part of the public interface."""
