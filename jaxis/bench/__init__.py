"""`python -m jaxis.bench`: jaxis's own figures on whatever devices there are."""
