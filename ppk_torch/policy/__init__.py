"""From effects to decisions: what a rule is worth, the best arm, and trees."""
