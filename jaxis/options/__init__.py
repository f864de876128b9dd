"""Options turn one path into a payoff."""
