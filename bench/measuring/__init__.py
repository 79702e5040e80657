"""How planners and runs are measured."""
