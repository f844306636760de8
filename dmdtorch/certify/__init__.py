"""What may be claimed of a game and of an answer: its gap, convexity, and reference solves."""
