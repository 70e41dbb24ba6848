"""Run a finished config: the trainer with its hooks, stages, solver and weights. Score or convert a folder."""
