"""What a decision costs: recourse problems, the workers that solve them, and statistics."""
