"""The loop from imagery to a map: making a survey, choosing plots, labelling them, and rounds of training."""
