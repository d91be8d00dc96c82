"""What a run gives a user: arrays with labels, and words for what happened."""
