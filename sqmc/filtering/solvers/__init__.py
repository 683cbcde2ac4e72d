"""The ways to solve a model, among which the planner chooses. Private."""
