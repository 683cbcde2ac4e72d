"""From a graph to machine code: schedule it, write each kernel, and load or cache the whole."""
