"""From labelled images of any size to batches of crops."""
