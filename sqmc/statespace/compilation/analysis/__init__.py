"""What is read from a model's graph: facts about its structure, and derivatives."""
