"""An experiment, the ways to describe one, and the runner behind every front end."""
